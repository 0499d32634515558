/*
 * Which of the pages that miss only pass, and what becomes of them. The interval is an hour, so the
 * test plays the background thread's part.
 */
#include <errno.h>
#include <pthread.h>
#include <sched.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

#include "background/loop.h"
#include "move/admission.h"
#include "move/window.h"
#include "os/thread.h"
#include "space/directory.h"
#include "support/fixture.h"
#include "vm/advise.h"
#include "vm/hold.h"

#define BYTES (16 * MIB)
#define PAGES (BYTES / BASE_PAGE_BYTES)
#define SEED 3
#define STORED 1

/* A prime, so that a walk reaches every page and is not read ahead. */
#define STEP 101

/* Under `uffd` each of two handlers has a window. */
#define MOST_IN_WINDOWS 128

static char *memory;
static atomic_uint encodes;
static atomic_bool is_full, is_stalled;
static struct epoch_misses last_epoch;

int real_put(struct store *store, const void *page, uint64_t *handle) __asm__("__real_store_put");
int put(struct store *store, const void *page, uint64_t *handle) __asm__("__wrap_store_put");

int put(struct store *store, const void *page, uint64_t *handle)
{
    encodes++;
    while (is_stalled)
        sched_yield();
    return is_full ? -ENOSPC : real_put(store, page, handle);
}

static long end_epoch_guarded(const struct call *call)
{
    (void)call;
    windows_empty();
    last_epoch = admission_end_epoch(&domains[DEFAULT_DOMAIN]);
    for_each_chunk (chunk, (uintptr_t)memory, (uintptr_t)memory + BYTES) {
        chunk_claim_locked(chunk);
        admission_take_uses(chunk);
        chunk->touched = (struct pageset){{0}};
        chunk_unclaim_locked(chunk);
    }
    return 0;
}

static void end_epoch(void)
{
    guard_call(end_epoch_guarded, (struct call){0});
}

static volatile char *page_at(size_t step)
{
    return memory + step * STEP % PAGES * page_bytes();
}

static void read_pages(size_t first, size_t end, size_t offset)
{
    for (size_t step = first; step < end; step++)
        (void)page_at(step)[offset];
}

static void flip(size_t step, size_t bytes)
{
    for (size_t at = 0; at < bytes; at++)
        page_at(step)[at] ^= 1;
}

static bool is_resident(size_t step)
{
    return resident_pages((const char *)page_at(step), 1);
}

static long await_last_pass(const struct call *call)
{
    (void)call;
    pass_lock();
    pass_unlock();
    return 0;
}

static int setup(void **state)
{
    (void)state;
    configure("ram,lz4/zsmalloc");
    set("interval", "1h");
    guard_call(await_last_pass, (struct call){0});
    set("policy", "auto");
    memory = map_text(BYTES, SEED);
    make_cold(memory, BYTES);
    admission_allow(&domains[DEFAULT_DOMAIN], 0);
    end_epoch();
    admission_allow(&domains[DEFAULT_DOMAIN], 100 * PAGES);
    encodes = 0;
    return 0;
}

static int teardown(void **state)
{
    (void)state;
    assert_true(is_text(memory, BYTES, SEED));
    assert_int_equal(tier_unmap(memory, BYTES), 0);
    end_epoch();
    assert_int_equal(tier_counter(STORED, "pages"), 0);
    assert_int_equal(domains[DEFAULT_DOMAIN].object_bytes[STORED], 0);
    return 0;
}

static void pages_that_are_read_leave_without_an_encode(void **state)
{
    (void)state;
    read_pages(0, PAGES, 0);
    assert_in_range(resident_pages(memory, BYTES), 1, MOST_IN_WINDOWS);
    for (size_t step = PAGES - 32; step < PAGES; step++)
        assert_true(is_resident(step));
    for (size_t page = 0; page < PAGES; page++)
        (void)*(volatile char *)(memory + page * page_bytes() + 64);
    assert_in_range(resident_pages(memory, BYTES), 1, 2 * MOST_IN_WINDOWS);
    end_epoch();
    assert_int_equal(resident_pages(memory, BYTES), 0);
    assert_int_equal(encodes, 0);
}

static void a_small_change_leaves_and_new_contents_stay(void **state)
{
    (void)state;
    for (size_t step = 0; step < PAGES; step++)
        flip(step, step % 8 ? 40 : 1000);
    end_epoch();
    for (size_t step = 0; step < PAGES; step++)
        assert_int_equal(is_resident(step), step % 8 == 0);
    assert_int_equal(encodes, 0);
    for (size_t step = 0; step < PAGES; step++)
        flip(step, step % 8 ? 40 : 1000);
}

/* Every further miss of this epoch is part of a rush. */
static void begin_rush(void)
{
    admission_allow(&domains[DEFAULT_DOMAIN], 1);
}

static void in_a_rush_a_large_change_is_encoded(void **state)
{
    (void)state;
    begin_rush();
    for (size_t step = 0; step < PAGES; step++)
        flip(step, step % 8 ? 40 : 1000);
    end_epoch();
    assert_int_equal(resident_pages(memory, BYTES), 0);
    assert_int_equal(encodes, PAGES / 8);
    for (size_t step = 0; step < PAGES; step++)
        flip(step, step % 8 ? 40 : 1000);
}

static void *end_epoch_elsewhere(void *unused)
{
    end_epoch();
    return unused;
}

/* The thread that empties the windows is held up in one of them, as if it had been preempted. */
static void misses_still_pass_while_a_window_is_taken(void **state)
{
    const char *far = memory + BYTES / 2;
    size_t resident;
    pthread_t thread;

    (void)state;
    begin_rush();
    flip(1, 1000);
    is_stalled = true;
    assert_int_equal(pthread_create(&thread, NULL, end_epoch_elsewhere, NULL), 0);
    await(encodes == 1);
    for (size_t step = 0; step < PAGES / 2; step++)
        (void)*(const volatile char *)(far + step * STEP % (PAGES / 2) * page_bytes());
    resident = resident_pages(far, BYTES / 2);
    is_stalled = false;
    assert_int_equal(pthread_join(thread, NULL), 0);
    assert_in_range(resident, 1, MOST_IN_WINDOWS);
    flip(1, 1000);
}

static void a_changed_page_stays_if_its_tier_is_full(void **state)
{
    (void)state;
    begin_rush();
    flip(1, 1000);
    is_full = true;
    end_epoch();
    is_full = false;
    assert_int_equal(encodes, 1);
    assert_true(is_resident(1));
    flip(1, 1000);
}

static void a_page_that_misses_at_one_address_again_stays(void **state)
{
    (void)state;
    read_pages(0, PAGES / 2, 0);
    read_pages(1, 2, 0);
    read_pages(2, 3, 1000);
    end_epoch();
    assert_true(is_resident(1));
    assert_int_equal(resident_pages(memory, BYTES), 1);
}

static long earn_guarded(const struct call *call)
{
    struct pageset earned = {{0}};

    pageset_add(&earned, page_index(call->start));
    admission_set_earned(chunk_find(call->start), &earned);
    return 0;
}

static void a_page_that_has_earned_its_place_stays_but_for_a_sweep(void **state)
{
    (void)state;
    guard_call(earn_guarded, (struct call){.start = (uintptr_t)page_at(1)});
    guard_call(earn_guarded, (struct call){.start = (uintptr_t)page_at(PAGES / 2)});
    admission_allow(&domains[DEFAULT_DOMAIN], PAGES / 16);
    read_pages(0, PAGES, 0);
    end_epoch();
    assert_true(last_epoch.is_sweep);
    assert_true(is_resident(1));
    assert_int_equal(resident_pages(memory, BYTES), 1);
}

/* Visits four objects in each page. With `again`, at random; otherwise each once. */
static unsigned epochs_of_sweep(bool again)
{
    unsigned sweeps = 0;
    uint64_t random = 1;

    admission_allow(&domains[DEFAULT_DOMAIN], PAGES / 16);
    for (size_t visit = 0; visit < 4 * PAGES; visit++) {
        size_t object = visit * 7919 % (4 * PAGES);

        random = random * 6364136223846793005 + 1442695040888963407;
        object = again ? (random >> 33) % (4 * PAGES) : object;
        (void)page_at(object / 4)[object % 4 * 1024];
        if (visit % (PAGES / 2) == PAGES / 2 - 1) {
            end_epoch();
            sweeps += last_epoch.is_sweep;
        }
    }
    return sweeps;
}

static void a_scattered_sweep_leaves_nothing_behind(void **state)
{
    (void)state;
    assert_int_equal(epochs_of_sweep(false), 8);
    assert_int_equal(resident_pages(memory, BYTES), 0);
}

/* It comes back to some items soon, but later than the window holds them. */
static void a_crawler_of_many_lists_is_a_sweep(void **state)
{
    (void)state;
    admission_allow(&domains[DEFAULT_DOMAIN], PAGES / 16);
    for (size_t first = 0; first < PAGES; first += PAGES / 4) {
        read_pages(first, first + PAGES / 4, 0);
        read_pages(first, first + 100, 0);
        end_epoch();
        assert_true(last_epoch.is_sweep);
    }
    assert_in_range(resident_pages(memory, BYTES), 0, 400);
}

static void random_reads_are_a_working_set(void **state)
{
    (void)state;
    assert_in_range(epochs_of_sweep(true), 0, 1);
    assert_in_range(resident_pages(memory, BYTES), PAGES * 9 / 10, PAGES);
}

static void a_page_with_many_objects_stays_in_a_sweep(void **state)
{
    size_t object = 0;

    (void)state;
    admission_allow(&domains[DEFAULT_DOMAIN], 1);
    do {
        read_pages(0, 1, 64 * object++);
        read_pages(8 * object, 8 * (object + 1), 0);
        end_epoch();
    } while (!is_resident(0) && object < 30);
    assert_int_equal(object, 20);
}

/* Such are the pages of a server's keys while it loads. A sweep would displace older pages. */
static void under_a_cap_a_second_miss_may_take_a_new_pages_place(void **state)
{
    const size_t new_pages = 16;
    char *grown;

    (void)state;
    begin_rush();
    domains[DEFAULT_DOMAIN].spilling = true;
    read_pages(0, PAGES / 2, 0);
    read_pages(0, PAGES / 2, 64);
    end_epoch();
    assert_int_equal(resident_pages(memory, BYTES), 0);

    grown = map_text(new_pages * page_bytes(), SEED);
    make_cold(grown, new_pages * page_bytes());
    read_pages(PAGES / 2, PAGES, 0);
    read_pages(0, PAGES / 2, 128);
    end_epoch();
    domains[DEFAULT_DOMAIN].spilling = false;
    assert_int_equal(tier_unmap(grown, new_pages * page_bytes()), 0);
    for (size_t step = 0; step < new_pages; step++)
        assert_true(is_resident(step));
    assert_int_equal(resident_pages(memory, BYTES), new_pages);
}

static void a_held_page_stays(void **state)
{
    struct hold hold;

    (void)state;
    read_pages(1, 3, 0);
    hold_begin(&hold);
    hold.kind = HOLD_OPEN;
    hold_range(&hold, (const char *)page_at(1), 1, HOLD_WRITE);
    end_epoch();
    hold_end(&hold);
    assert_true(is_resident(1));
    assert_false(is_resident(2));
}

/* The page changes and leaves by other means, and then gets back the bytes that its twin has. */
static void an_old_twin_is_not_believed(void **state)
{
    (void)state;
    flip(1, 8);
    make_cold((const char *)page_at(1), page_bytes());
    (void)page_at(1)[1000];
    flip(1, 8);
    end_epoch();
    assert_false(is_resident(1));
}

static void a_discarded_page_does_not_come_back(void **state)
{
    char saved[BASE_PAGE_BYTES], *page = (char *)page_at(1);

    (void)state;
    memcpy(saved, page, sizeof(saved));
    assert_int_equal(vm_advise(page, sizeof(saved), MADV_DONTNEED), 0);
    end_epoch();
    for (size_t at = 0; at < sizeof(saved); at++)
        assert_int_equal(page[at], 0);
    memcpy(page, saved, sizeof(saved));
}

static int flip_back(void *unused)
{
    (void)unused;
    for (size_t step = 0; step < 16; step++)
        flip(step, 8);
    read_pages(16, PAGES, 0);
    end_epoch();
    return !is_text(memory, BYTES, SEED);
}

static void a_fork_shares_no_window(void **state)
{
    (void)state;
    for (size_t step = 0; step < 16; step++)
        flip(step, 8);
    assert_int_equal(in_child(flip_back, NULL), 0);
    assert_int_equal(flip_back(NULL), 0);
}

/* Under uffd it has one thread of ours, which must make no call that waits for a second. */
static void a_child_without_threads_reads_everything(void **state)
{
    pid_t child = fork();
    int status;

    (void)state;
    if (child == 0) {
        read_pages(0, PAGES, 0);
        _exit(!is_text(memory, BYTES, SEED));
    }
    assert_int_equal(waitpid(child, &status, 0), child);
    assert_int_equal(status, 0);
}

#define THREADS 4
#define ROUNDS 4

/* Each thread changes a word of its own in every page, and so writes while others evict. */
static void *flip_own_words(void *argument)
{
    size_t number = (size_t)argument;

    for (size_t step = 0; step < ROUNDS * PAGES; step++)
        page_at(step + number * 50)[64 * (step / PAGES / 2 * THREADS + number)] ^= 1;
    return NULL;
}

static void no_write_is_lost_as_its_page_leaves(void **state)
{
    pthread_t threads[THREADS];
    uint64_t demotions = counter("demotions");

    (void)state;
    for (size_t number = 0; number < THREADS; number++)
        assert_int_equal(pthread_create(&threads[number], NULL, flip_own_words, (void *)number), 0);
    for (size_t number = 0; number < THREADS; number++)
        pthread_join(threads[number], NULL);
    assert_true(counter("demotions") - demotions > PAGES / 2);
}

int main(void)
{
#define TEST(name) cmocka_unit_test_setup_teardown(name, setup, teardown)
    const struct CMUnitTest tests[] = {
        TEST(pages_that_are_read_leave_without_an_encode),
        TEST(a_small_change_leaves_and_new_contents_stay),
        TEST(in_a_rush_a_large_change_is_encoded),
        TEST(misses_still_pass_while_a_window_is_taken),
        TEST(a_changed_page_stays_if_its_tier_is_full),
        TEST(a_page_that_misses_at_one_address_again_stays),
        TEST(a_page_that_has_earned_its_place_stays_but_for_a_sweep),
        TEST(a_scattered_sweep_leaves_nothing_behind),
        TEST(a_crawler_of_many_lists_is_a_sweep),
        TEST(random_reads_are_a_working_set),
        TEST(a_page_with_many_objects_stays_in_a_sweep),
        TEST(under_a_cap_a_second_miss_may_take_a_new_pages_place),
        TEST(a_held_page_stays),
        TEST(an_old_twin_is_not_believed),
        TEST(a_discarded_page_does_not_come_back),
        TEST(a_fork_shares_no_window),
        TEST(a_child_without_threads_reads_everything),
        TEST(no_write_is_lost_as_its_page_leaves),
    };

    require_engine();
    return cmocka_run_group_tests(tests, NULL, NULL);
}
