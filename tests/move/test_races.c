/*
 * Forces each race of the commit protocol. The linker puts this file between the mover and the
 * steps of a transaction, so a second thread can act exactly before or after any of them.
 */
#include <pthread.h>
#include <stdatomic.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

#include "move/transaction.h"
#include "os/sys.h"
#include "support/fixture.h"

#include "space/directory.h"
#include "vm/advise.h"
#include "vm/vm.h"

#define PAGES 8
#define VICTIM 3
#define SEED 11
#define WRITTEN 0x5a

enum step {
    BEFORE_BEGIN,
    BEFORE_COPY,
    AFTER_COPY,
    BEFORE_COMMIT,
    AFTER_COMMIT,
    STEPS,
    BEFORE_FORK /* of no transaction: movers are stopped, and faults are not yet */
};
enum action {
    WRITE,
    UNMAP,
    DISCARD,
    FORK,
    ACTIONS
};

static const struct route {
    const char *name;
    int via, from, to; /* going from `via` to `from` first leaves a shadow */
} routes[] = {
    {"demotion", 0, 0, SLOW},
    {"promotion", SLOW, SLOW, 0},
    {"clean demotion", SLOW, 0, SLOW},
    {"compression", 0, 0, ZSTD},
    {"clean compression", ZSTD, 0, ZSTD},
};

static struct {
    char *memory;
    enum step step;
    enum action action;
    atomic_bool armed, go, done;
    atomic_int tid;
    bool done_in_time; /* the action ended while the transaction stood still */
    bool child_saw_text;
} race;

static char *victim(void)
{
    return race.memory + VICTIM * page_bytes();
}

static bool forked_child_sees_text(void)
{
    pid_t child = fork();
    int status = 1;

    if (child == 0)
        _exit(!is_text(race.memory, PAGES * page_bytes(), SEED));
    return waitpid(child, &status, 0) == child && status == 0;
}

static void *act(void *unused)
{
    (void)unused;
    race.tid = gettid();
    while (!race.go)
        sched_yield();
    if (race.action == WRITE)
        *(volatile char *)victim() = WRITTEN;
    else if (race.action == UNMAP)
        vm_unmap(victim(), page_bytes());
    else if (race.action == DISCARD)
        vm_advise(victim(), page_bytes(), MADV_DONTNEED);
    else
        race.child_saw_text = forked_child_sees_text();
    race.done = true;
    return NULL;
}

static bool sleeps_on_futex(int tid)
{
    char path[64];
    char text[256];

    snprintf(path, sizeof(path), "/proc/self/task/%d/syscall", tid);
    return sys_read_file(path, text, sizeof(text)) > 0 && sys_field(text, "") == SYS_futex;
}

/* Lets the other thread run until it is done, or is waiting for the transaction. */
static void reach(enum step step, bool chunk_locked)
{
    struct chunk *chunk;

    if (race.step != step || !atomic_exchange(&race.armed, false))
        return;
    chunk = chunk_find((uintptr_t)race.memory);
    race.go = true;
    if (race.action == WRITE && !chunk_locked)
        await(race.done);
    else if (race.action == WRITE)
        await(race.done || chunk->lock.word > 1);
    else
        await(race.done || sleeps_on_futex(race.tid));
    race.done_in_time = race.done;
}

void real_begin(struct transaction *tx) __asm__("__real_transaction_begin");
void real_copy(struct transaction *tx) __asm__("__real_transaction_copy");
void real_commit(struct transaction *tx) __asm__("__real_transaction_commit");
void begin(struct transaction *tx) __asm__("__wrap_transaction_begin");
void copy(struct transaction *tx) __asm__("__wrap_transaction_copy");
void commit(struct transaction *tx) __asm__("__wrap_transaction_commit");

void begin(struct transaction *tx)
{
    reach(BEFORE_BEGIN, true);
    real_begin(tx);
}

void copy(struct transaction *tx)
{
    reach(BEFORE_COPY, false);
    real_copy(tx);
    reach(AFTER_COPY, false);
}

void commit(struct transaction *tx)
{
    reach(BEFORE_COMMIT, true);
    real_commit(tx);
    reach(AFTER_COMMIT, true);
}

void real_before_fork(void) __asm__("__real_world_stop_movers");
void before_fork(void) __asm__("__wrap_world_stop_movers");

void before_fork(void)
{
    real_before_fork();
    if (race.step != BEFORE_FORK)
        return;
    race.go = true;
    await(race.done || sleeps_on_futex(race.tid));
}

static void check_contents(void)
{
    size_t page = page_bytes();
    char *expected = test_malloc(PAGES * page);

    fill_text(expected, PAGES * page, SEED);
    if (race.action == WRITE)
        expected[VICTIM * page] = WRITTEN;
    else if (race.action != FORK)
        memset(expected + VICTIM * page, 0, page);
    if (race.action == UNMAP) {
        assert_true(tier_where(victim()) < 0);
        assert_ptr_equal(vm_map(victim(), page, PROT_READ | PROT_WRITE,
                                MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED_NOREPLACE, -1, 0,
                                DEFAULT_DOMAIN),
                         victim());
    }
    /* Once as the race left them, and once more through whatever copies it left. */
    assert_memory_equal(race.memory, expected, PAGES * page);
    assert_int_equal(tier_move(race.memory, PAGES * page, SLOW), 0);
    make_cold(race.memory, PAGES * page);
    assert_memory_equal(race.memory, expected, PAGES * page);
    test_free(expected);
}

static void run_race(const struct route *route, enum step step, enum action action)
{
    size_t bytes = PAGES * page_bytes();
    char *whole = tier_map(2 * MIB);
    bool during_copy = step == BEFORE_COPY || step == AFTER_COPY;
    uint64_t aborts;
    pthread_t thread;

    memset(&race, 0, sizeof(race));
    race.memory = whole;
    race.step = step;
    race.action = action;
    fill_text(race.memory, bytes, SEED);
    assert_int_equal(tier_move(race.memory, bytes, route->via), 0);
    assert_int_equal(tier_move(race.memory, bytes, route->from), 0);
    aborts = counter("tx_aborts");
    assert_int_equal(pthread_create(&thread, NULL, act, NULL), 0);
    await(race.tid);
    race.armed = true;
    assert_in_range(tier_move(race.memory, bytes, route->to), 0, 1);
    assert_false(race.armed);
    pthread_join(thread, NULL);

    assert_int_equal(tier_where(race.memory), route->to);
    assert_int_equal(resident_pages(race.memory, page_bytes()), route->to != ZSTD);
    if (action == WRITE && during_copy)
        assert_int_equal(counter("tx_aborts"), aborts + 1);
    if (action != WRITE)
        assert_false(race.done_in_time);
    if (action == FORK)
        assert_true(race.child_saw_text);
    check_contents();
    assert_int_equal(vm_unmap(whole, 2 * MIB), 0);
    assert_int_equal(counter("managed_bytes") + counter("shadow_bytes"), 0);
}

static void at_each_step(void **state)
{
    configure(TWO_RAM_TIERS);
    /* No pass: the background thread would wait for the chunk too, and be taken for the writer. */
    set("interval", "1h");
    for (size_t route = 0; route < ARRAY_SIZE(routes); route++) {
        print_message("%s\n", routes[route].name);
        for (enum step step = 0; step < STEPS; step++)
            run_race(&routes[route], step, *(enum action *)*state);
    }
}

static void a_first_fault_during_a_fork(void **state)
{
    size_t bytes = PAGES * page_bytes();
    pthread_t thread;
    pid_t child;

    (void)state;
    configure(TWO_RAM_TIERS);
    memset(&race, 0, sizeof(race));
    race.memory = map_text(bytes, SEED);
    race.step = BEFORE_FORK;
    race.action = WRITE;
    make_cold(race.memory, bytes);
    assert_int_equal(pthread_create(&thread, NULL, act, NULL), 0);
    await(race.tid);
    child = fork();
    if (child == 0)
        _exit(0);
    assert_int_equal(waitpid(child, NULL, 0), child);
    assert_true(race.go);
    pthread_join(thread, NULL);
    check_contents();
    assert_int_equal(tier_unmap(race.memory, bytes), 0);
}

int main(void)
{
    static enum action actions[ACTIONS] = {WRITE, UNMAP, DISCARD, FORK};
    const struct CMUnitTest tests[] = {
        {.name = "a_write_at_each_step", at_each_step, .initial_state = &actions[WRITE]},
        {.name = "an_unmap_at_each_step", at_each_step, .initial_state = &actions[UNMAP]},
        {.name = "a_discard_at_each_step", at_each_step, .initial_state = &actions[DISCARD]},
        {.name = "a_fork_at_each_step", at_each_step, .initial_state = &actions[FORK]},
        cmocka_unit_test(a_first_fault_during_a_fork),
    };

    require_engine();
    return cmocka_run_group_tests(tests, NULL, NULL);
}
