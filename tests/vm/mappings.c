/* The program's own mapping calls keep their meaning on evicted memory. Run with TIER_HEAP=all. */
#include <errno.h>
#include <signal.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/shm.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <sys/wait.h>
#include <unistd.h>

#include <tier.h>

#include "numbered_pages.h"
#include "support/cold.h"
#include "support/cpu.h"

#define PAGES ((size_t)1200) /* spans three or four huge pages */
#define BYTES (PAGES * PAGE)
#define READ_WRITE (PROT_READ | PROT_WRITE)
#define PRIVATE (MAP_PRIVATE | MAP_ANONYMOUS)

/* Newer than some of the headers that we build with. */
enum {
    ADVICE_DONTNEED_LOCKED = 24,
    ADVICE_COLLAPSE = 25,
    ADVICE_GUARD_INSTALL = 102,
    ADVICE_GUARD_REMOVE = 103,
    CALL_MSEAL = 462,
};

#define assert_fails(call, error) assert_true((long)(call) == -1 && errno == (error))

/*
 * Each test gets a new one, evicted. Page N holds the text of seed N. It is never unmapped: a test
 * may leave holes in it that others have filled since.
 */
static char *cold;

static char *page(size_t number)
{
    return cold + number * PAGE;
}

static void fill(char *start, size_t pages)
{
    for (size_t number = 0; number < pages; number++)
        fill_text(start + number * PAGE, PAGE, number);
}

static bool intact(size_t first, size_t end)
{
    return holds_pages(page(first), first, end);
}

static char *map(void *at, size_t pages, int prot, int flags)
{
    char *start = mmap(at, pages * PAGE, prot, PRIVATE | flags, -1, 0);

    assert_ptr_not_equal(start, MAP_FAILED);
    return start;
}

static int set_up(void **state)
{
    (void)state;
    cold = map(NULL, PAGES, READ_WRITE, 0);
    fill(cold, PAGES);
    make_cold(cold, BYTES);
    return 0;
}

/* The wait status of a child that exits with 0 if `check` holds. */
static int status_of(bool (*check)(void))
{
    pid_t child = fork();
    int status = -1;

    if (child == 0) {
        setrlimit(RLIMIT_CORE, &(struct rlimit){0, 0});
        signal(SIGSEGV, SIG_DFL);
        _exit(check() ? 0 : 1);
    }
    assert_int_equal(waitpid(child, &status, 0), child);
    return status;
}

static bool read_page_100(void)
{
    return intact(100, 101);
}

static bool write_page_100(void)
{
    *(volatile char *)page(100) = 1;
    return true;
}

static void assert_crashes(bool (*access)(void))
{
    int status = status_of(access);

    assert_true(WIFSIGNALED(status) && WTERMSIG(status) == SIGSEGV);
}

static void unmapped_bytes_never_show_through(void **state)
{
    (void)state;
    assert_int_equal(munmap(page(100), 700 * PAGE - 1), 0);
    assert_int_equal(tier_where(page(100)), -EINVAL);
    assert_true(is_zero(map(page(100), 700, READ_WRITE, MAP_FIXED_NOREPLACE), 700));
    assert_true(intact(0, 100) && intact(800, PAGES));
}

static void an_unmapped_page_faults(void **state)
{
    (void)state;
    assert_int_equal(munmap(page(100), PAGE), 0);
    assert_crashes(read_page_100);
}

static void a_fixed_mapping_replaces(void **state)
{
    int file = memfd_create("overlay", MFD_CLOEXEC);

    (void)state;
    assert_int_equal(write(file, "file", 4), 4);
    assert_ptr_equal(mmap(page(5), PAGE, READ_WRITE, MAP_SHARED | MAP_FIXED, file, 0), page(5));
    assert_string_equal(page(5), "file");
    assert_int_equal(tier_where(page(5)), -EINVAL);
    assert_true(is_zero(map(page(100), 700, READ_WRITE, MAP_FIXED), 700));
    assert_true(intact(0, 5) && intact(6, 100) && intact(800, PAGES));
    close(file);
}

static void a_refused_call_changes_nothing(void **state)
{
    (void)state;
    assert_fails(munmap(cold + 1, PAGE), EINVAL);
    assert_fails(munmap(cold, 0), EINVAL);
    assert_fails(munmap(cold, SIZE_MAX - PAGE), EINVAL);
    assert_fails(mmap(cold, BYTES, READ_WRITE, PRIVATE | MAP_FIXED_NOREPLACE, -1, 0), EEXIST);
    assert_fails(mmap(cold, BYTES, READ_WRITE, MAP_PRIVATE | MAP_FIXED, -1, 0), EBADF);
    assert_fails(mmap(cold + 1, PAGE, READ_WRITE, PRIVATE | MAP_FIXED, -1, 0), EINVAL);
    assert_fails(mmap(NULL, 0, READ_WRITE, PRIVATE, -1, 0), EINVAL);
    assert_fails(mmap(NULL, SIZE_MAX, READ_WRITE, PRIVATE, -1, 0), ENOMEM);
    assert_fails(mremap(cold, PAGE, 2 * PAGE, 0), ENOMEM);
    assert_fails(mremap(cold, BYTES, 0, MREMAP_MAYMOVE), EINVAL);
    assert_fails(mremap(cold, BYTES, BYTES, MREMAP_MAYMOVE | MREMAP_FIXED, page(1)), EINVAL);
    assert_fails(mprotect(cold + 1, PAGE, PROT_NONE), EINVAL);
    assert_fails(mprotect(cold, BYTES, 0x4000), EINVAL);
    assert_fails(madvise(cold + 1, PAGE, MADV_DONTNEED), EINVAL);
    assert_fails(madvise(cold, SIZE_MAX - PAGE, MADV_DONTNEED), EINVAL);
    assert_fails(madvise(cold, BYTES, MADV_REMOVE), EINVAL);
    assert_fails(madvise(cold, BYTES, 9999), EINVAL);
    assert_fails(mlock2(cold, PAGE, 0x80), EINVAL);
    assert_int_equal(madvise(cold, 0, MADV_DONTNEED), 0);
    assert_true(intact(0, PAGES));
}

static void a_remap_in_place_adds_zeros(void **state)
{
    (void)state;
    assert_ptr_equal(mremap(cold, BYTES, 300 * PAGE, 0), cold);
    assert_ptr_equal(mremap(cold, 300 * PAGE, BYTES, 0), cold);
    assert_true(intact(0, 300) && is_zero(page(300), PAGES - 300));
    fill(cold, PAGES);
    make_cold(cold, BYTES);
    assert_true(intact(0, PAGES));
}

static void a_remap_carries_the_bytes(void **state)
{
    char *target = map(NULL, PAGES + 8, READ_WRITE, 0), *grown;

    (void)state;
    memset(target, 'x', BYTES);
    make_cold(target, BYTES);
    assert_true(intact(200, 201) && intact(600, 610)); /* a mix of states, in one mapping */
    assert_ptr_equal(
        mremap(page(100), 900 * PAGE, 950 * PAGE, MREMAP_MAYMOVE | MREMAP_FIXED, target + 7 * PAGE),
        target + 7 * PAGE);
    assert_true(holds_pages(target + 7 * PAGE, 100, 1000) && is_zero(target + 907 * PAGE, 50));
    assert_true(target[7 * PAGE - 1] == 'x' && target[957 * PAGE] == 'x');
    assert_true(intact(0, 100) && intact(1000, PAGES));

    make_cold(target + 7 * PAGE, 900 * PAGE);
    grown = mremap(target + 7 * PAGE, 950 * PAGE, 8 * BYTES, MREMAP_MAYMOVE);
    assert_true(holds_pages(grown, 100, 1000) && is_zero(grown + 900 * PAGE, 8 * PAGES - 900));
    make_cold(grown, 900 * PAGE);
    assert_true(holds_pages(grown, 100, 1000));
}

static void a_remap_that_keeps_its_source_leaves_zeros(void **state)
{
    char *moved = mremap(cold, BYTES, BYTES, MREMAP_MAYMOVE | MREMAP_DONTUNMAP, NULL);

    (void)state;
    assert_ptr_not_equal(moved, MAP_FAILED);
    assert_true(holds_pages(moved, 0, PAGES) && is_zero(cold, PAGES));
}

static void protection_holds_and_keeps_the_bytes(void **state)
{
    (void)state;
    assert_int_equal(mprotect(page(50), 600 * PAGE, PROT_NONE), 0);
    assert_crashes(read_page_100);
    assert_int_equal(mprotect(page(50), 600 * PAGE, PROT_READ), 0);
    assert_crashes(write_page_100);
    assert_true(intact(0, PAGES));
    assert_crashes(write_page_100);
    assert_int_equal(mprotect(cold, BYTES, READ_WRITE), 0);
    write_page_100();
    make_cold(cold, BYTES);
    assert_true(*page(100) == 1 && intact(0, 100) && intact(101, PAGES));
}

static void evicted_code_runs(void **state)
{
    static const unsigned char return_42[] = {CODE_THAT_RETURNS_42};

    (void)state;
    memcpy(cold, return_42, sizeof(return_42));
    make_cold(cold, PAGE);
    assert_int_equal(mprotect(cold, PAGE, PROT_READ | PROT_EXEC), 0);
    assert_int_equal(((int (*)(void))cold)(), 42);
}

/* Linux acts on what comes before a hole, and for advice on what comes after it too. */
static void a_call_across_a_hole_acts_in_part(void **state)
{
    (void)state;
    assert_int_equal(munmap(page(200), PAGE), 0);
    assert_fails(madvise(page(190), 20 * PAGE, MADV_DONTNEED), ENOMEM);
    assert_fails(mprotect(page(100), 200 * PAGE, PROT_READ), ENOMEM);
    assert_true(is_zero(page(190), 10) && is_zero(page(201), 9));
    assert_true(intact(0, 190) && intact(210, PAGES));
    assert_crashes(write_page_100);
    *(volatile char *)page(250) = 1;
}

static void locked_pages_are_resident(void **state)
{
    char *locked = map(NULL, 4, READ_WRITE, MAP_LOCKED);

    (void)state;
    fill(locked, 4);
    assert_int_equal(tier_move(locked, 4 * PAGE, last_tier()), 4);
    assert_int_equal(mlock(page(3) + 1, 4 * PAGE), 0);
    assert_int_equal(resident_pages(page(3), 5 * PAGE), 5);
    assert_int_equal(tier_move(cold, BYTES, last_tier()), 5);
    assert_int_equal(resident_pages(cold, BYTES), 5);
    assert_fails(madvise(page(3), PAGE, MADV_DONTNEED), EINVAL);
    assert_int_equal(munlock(page(3), 5 * PAGE), 0);
    make_cold(cold, BYTES);
    assert_true(intact(0, PAGES) && holds_pages(locked, 0, 4));
}

static bool lock_all_and_unlock(void)
{
    char *later;

    if (mlockall(MCL_CURRENT | MCL_FUTURE | MCL_ONFAULT) != 0)
        return false;
    later = map(NULL, 4, READ_WRITE, 0);
    fill(later, 4);
    return intact(0, PAGES) && tier_move(cold, BYTES, last_tier()) == (int)PAGES &&
           tier_move(later, 4 * PAGE, last_tier()) == 4 && resident_pages(cold, BYTES) == PAGES &&
           munlockall() == 0 && tier_move(cold, BYTES, last_tier()) == 0 &&
           resident_pages(cold, BYTES) == 0 && intact(0, PAGES);
}

static bool may_lock_all(void)
{
    return syscall(SYS_mlockall, MCL_CURRENT | MCL_ONFAULT) == 0;
}

static void locking_everything_stops_eviction(void **state)
{
    (void)state;
    if (status_of(may_lock_all) != 0)
        skip();
    assert_int_equal(status_of(lock_all_and_unlock), 0);
}

static bool kernel_knows(int advice)
{
    return madvise(NULL, 0, advice) == 0;
}

static void discarded_pages_read_as_zeros(void **state)
{
    (void)state;
    assert_int_equal(madvise(page(100), 600 * PAGE - 1, MADV_DONTNEED), 0);
    assert_int_equal(syscall(SYS_madvise, page(700), 10 * PAGE, MADV_DONTNEED), 0);
    assert_int_equal(
        madvise(page(710), 10 * PAGE,
                kernel_knows(ADVICE_DONTNEED_LOCKED) ? ADVICE_DONTNEED_LOCKED : MADV_DONTNEED),
        0);
    assert_true(intact(0, 100) && is_zero(page(100), 620) && intact(720, PAGES));
}

static void a_write_cancels_a_lazy_free(void **state)
{
    (void)state;
    assert_true(intact(0, 600));
    assert_int_equal(madvise(cold, BYTES, MADV_FREE), 0);
    for (size_t number = 0; number < PAGES; number++)
        assert_true(is_zero(page(number), 1) || intact(number, number + 1));
    fill(cold, PAGES);
    make_cold(cold, BYTES);
    assert_true(intact(0, PAGES));
}

static void hints_keep_the_bytes(void **state)
{
    static const int hints[] = {
        MADV_RANDOM,        MADV_SEQUENTIAL,     MADV_NORMAL,    MADV_WILLNEED,    MADV_COLD,
        MADV_PAGEOUT,       MADV_DONTDUMP,       MADV_DODUMP,    MADV_UNMERGEABLE, MADV_HUGEPAGE,
        MADV_POPULATE_READ, MADV_POPULATE_WRITE, MADV_NOHUGEPAGE};

    (void)state;
    for (size_t index = 0; index < sizeof(hints) / sizeof(hints[0]); index++) {
        make_cold(cold, BYTES);
        if (kernel_knows(hints[index]))
            assert_int_equal(madvise(cold, BYTES, hints[index]), 0);
        assert_true(intact(0, PAGES));
    }
    make_cold(cold, BYTES);
    assert_int_equal(posix_madvise(cold, BYTES, POSIX_MADV_DONTNEED), 0);
    assert_int_equal(posix_madvise(cold + 1, PAGE, POSIX_MADV_WILLNEED), EINVAL);
    assert_true(intact(0, PAGES));
}

static bool merge_and_evict(void)
{
    return madvise(cold, BYTES, MADV_MERGEABLE) == 0 && intact(0, PAGES) &&
           tier_move(cold, BYTES, last_tier()) >= 0 && intact(0, PAGES);
}

/* In a child, because on some kernels a program that uses KSM is tiered no further. */
static void merging_keeps_the_bytes(void **state)
{
    (void)state;
    if (!kernel_knows(MADV_MERGEABLE))
        skip();
    assert_int_equal(status_of(merge_and_evict), 0);
}

/*
 * A collapse fills the holes among resident pages with zeros. It may also fail, for many reasons.
 */
static void a_collapse_keeps_the_bytes(void **state)
{
    (void)state;
    for (size_t number = 0; number < PAGES; number += 3)
        fill_text(page(number), PAGE, number);
    madvise(cold, BYTES, ADVICE_COLLAPSE);
    assert_true(intact(0, PAGES));
}

static void guard_pages_fault_and_then_read_as_zeros(void **state)
{
    (void)state;
    if (!kernel_knows(ADVICE_GUARD_INSTALL))
        skip();
    assert_int_equal(madvise(page(100), 2 * PAGE, ADVICE_GUARD_INSTALL), 0);
    assert_crashes(read_page_100);
    assert_true(intact(0, 100));
    assert_true(tier_move(cold, BYTES, last_tier()) >= 0);
    assert_int_equal(madvise(cold, BYTES, ADVICE_GUARD_REMOVE), 0);
    assert_true(intact(0, 100) && is_zero(page(100), 2) && intact(102, PAGES));
}

static bool pages_100_to_700_are_wiped(void)
{
    return intact(0, 100) && is_zero(page(100), 600) && intact(700, PAGES);
}

static bool pages_100_to_700_are_free(void)
{
    munmap(page(100), 600 * PAGE);
    return is_zero(map(page(100), 600, READ_WRITE, MAP_FIXED_NOREPLACE), 600) && intact(700, PAGES);
}

static bool page_100_is_unmanaged(void)
{
    return tier_where(page(100)) == -EINVAL;
}

static void a_child_inherits_only_what_it_should(void **state)
{
    (void)state;
    assert_int_equal(madvise(page(100), 600 * PAGE, MADV_WIPEONFORK), 0);
    assert_int_equal(status_of(pages_100_to_700_are_wiped), 0);
    assert_int_equal(madvise(page(100), 600 * PAGE, MADV_KEEPONFORK), 0);
    assert_int_equal(status_of(read_page_100), 0);

    assert_int_equal(madvise(page(100), 600 * PAGE, MADV_DONTFORK), 0);
    assert_int_equal(status_of(page_100_is_unmanaged), 0);
    assert_int_equal(status_of(pages_100_to_700_are_free), 0);
    assert_int_equal(madvise(page(100), 600 * PAGE, MADV_DOFORK), 0);
    assert_int_equal(status_of(read_page_100), 0);
    assert_true(intact(0, PAGES));
}

static bool wiped_pages_can_be_used(void)
{
    bool wiped = pages_100_to_700_are_wiped();

    fill(cold, PAGES);
    return wiped && tier_move(cold, BYTES, last_tier()) == 0 && resident_pages(cold, BYTES) == 0 &&
           intact(0, PAGES);
}

static void memory_that_children_do_not_inherit_is_tiered(void **state)
{
    (void)state;
    assert_int_equal(madvise(page(100), 600 * PAGE, MADV_WIPEONFORK), 0);
    assert_true(intact(0, PAGES));
    make_cold(cold, BYTES);
    assert_true(intact(150, 160));
    assert_int_equal(status_of(wiped_pages_can_be_used), 0);
    assert_int_equal(madvise(page(100), 600 * PAGE, MADV_KEEPONFORK), 0);

    assert_int_equal(madvise(page(100), 600 * PAGE, MADV_DONTFORK), 0);
    assert_true(intact(0, PAGES));
    make_cold(cold, BYTES);
    assert_int_equal(status_of(pages_100_to_700_are_free), 0);
    assert_true(intact(0, PAGES));
}

static void advice_to_oneself_by_pidfd_is_seen(void **state)
{
    const struct iovec ranges[] = {{page(100), 600 * PAGE}, {page(800), PAGE}, {cold + 1, PAGE}};
    int self = (int)syscall(SYS_pidfd_open, getpid(), 0);

    (void)state;
    if (syscall(SYS_process_madvise, self, NULL, 0, MADV_DONTNEED, 0) != 0)
        skip(); /* before Linux 6.13 */
    assert_fails(syscall(SYS_process_madvise, self, PAGE, 1, MADV_DONTNEED, 0), EFAULT);
    assert_fails(syscall(SYS_process_madvise, self, ranges, 1, MADV_DONTNEED, 1), EINVAL);
    assert_int_equal(syscall(SYS_process_madvise, self, ranges, 1, MADV_COLD, 0), 600 * PAGE);
    assert_true(intact(100, 101));
    assert_int_equal(syscall(SYS_process_madvise, self, ranges, 3, MADV_DONTNEED, 0), 601 * PAGE);
    assert_true(intact(0, 100) && is_zero(page(100), 600) && intact(700, 800));
    assert_true(is_zero(page(800), 1) && intact(801, PAGES));
    close(self);
}

static void sealed_pages_keep_their_bytes(void **state)
{
    (void)state;
    if (syscall(CALL_MSEAL, NULL, 0, 0) != 0)
        skip(); /* before Linux 6.10 */
    assert_int_equal(syscall(CALL_MSEAL, page(100), 600 * PAGE, 0), 0);
    assert_fails(munmap(page(100), PAGE), EPERM);
    assert_fails(mprotect(page(100), PAGE, READ_WRITE), EPERM);
    assert_int_equal(tier_move(cold, BYTES, last_tier()), 600);
    assert_true(intact(0, PAGES));
    write_page_100();
}

/* The name by which an allocator with an sbrk of its own reaches libc's. */
void *libc_sbrk(intptr_t delta) __asm__("__sbrk");

static void the_program_break_is_managed(void **state)
{
    char *start = libc_sbrk((intptr_t)(BYTES + PAGE));
    char *first = start + (PAGE - (uintptr_t)start % PAGE) % PAGE;

    (void)state;
    assert_ptr_not_equal(start, (void *)-1);
    fill(first, PAGES);
    make_cold(first, BYTES);
    assert_int_equal(brk(first + 100 * PAGE), 0);
    assert_ptr_equal(libc_sbrk((intptr_t)(50 * PAGE)), first + 100 * PAGE);
    assert_true(holds_pages(first, 0, 100) && is_zero(first + 100 * PAGE, 50));
    assert_fails(libc_sbrk(INTPTR_MAX), ENOMEM);
}

/* The first eviction maps a staging area of many times this size. */
static bool lock_future_and_evict(void)
{
    char *earlier = map(NULL, PAGES, READ_WRITE, 0);
    size_t before_bytes;

    fill(earlier, PAGES);
    before_bytes = rss_bytes();
    return mlockall(MCL_FUTURE) == 0 && tier_move(earlier, BYTES, last_tier()) == 0 &&
           resident_pages(earlier, BYTES) == 0 && rss_bytes() < before_bytes + BYTES &&
           holds_pages(earlier, 0, PAGES) &&
           resident_pages(map(NULL, 4, READ_WRITE, 0), 4 * PAGE) == 4;
}

static bool lock_current_and_evict(void)
{
    char *unused = map(NULL, 4, READ_WRITE, 0);
    char *later;

    if (tier_move(cold, BYTES, last_tier()) != 0 || mlockall(MCL_CURRENT) != 0)
        return false;
    later = map(NULL, PAGES, READ_WRITE, 0);
    fill(later, PAGES);
    return resident_pages(unused, 4 * PAGE) == 4 && resident_pages(cold, BYTES) == PAGES &&
           tier_move(later, BYTES, last_tier()) == 0 && resident_pages(later, BYTES) == 0 &&
           holds_pages(later, 0, PAGES) && intact(0, PAGES);
}

static void what_mlockall_leaves_unlocked_is_tiered(void **state)
{
    (void)state;
    if (status_of(may_lock_all) != 0)
        skip();
    assert_int_equal(status_of(lock_future_and_evict), 0);
    assert_int_equal(status_of(lock_current_and_evict), 0);
}

static void a_huge_reservation_costs_nothing(void **state)
{
    const size_t pages = ((size_t)1 << 40) / PAGE;
    size_t before_bytes = rss_bytes();
    char *closed = map(NULL, pages, PROT_NONE, MAP_NORESERVE);
    char *open = map(NULL, pages, READ_WRITE, MAP_NORESERVE);
    char *parts[] = {closed + pages / 2 * PAGE, open + pages / 2 * PAGE};

    (void)state;
    assert_in_range(rss_bytes(), 0, before_bytes + BYTES);
    assert_int_equal(mprotect(parts[0], BYTES, READ_WRITE), 0);
    for (size_t index = 0; index < 2; index++) {
        fill(parts[index], PAGES);
        make_cold(parts[index], BYTES);
        assert_true(holds_pages(parts[index], 0, PAGES));
    }
    assert_int_equal(munmap(closed, pages * PAGE), 0);
    assert_int_equal(munmap(open, pages * PAGE), 0);
}

static void only_private_anonymous_memory_is_managed(void **state)
{
    char *shared = mmap(NULL, PAGE, READ_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    char *raw = (char *)syscall(SYS_mmap, NULL, BYTES, READ_WRITE, PRIVATE | MAP_POPULATE, -1, 0);

    (void)state;
    assert_int_equal(tier_where(shared), -EINVAL);
    assert_int_equal(resident_pages(raw, BYTES), PAGES);
    fill(raw, PAGES);
    make_cold(raw, BYTES);
    assert_int_equal(syscall(SYS_munmap, raw, BYTES), 0);
    assert_true(is_zero(map(raw, PAGES, READ_WRITE, MAP_FIXED_NOREPLACE), PAGES));
}

static void a_shared_segment_replaces(void **state)
{
    const size_t pages = 300;
    int id = shmget(IPC_PRIVATE, pages * PAGE - 1, IPC_CREAT | 0600);
    char *view = shmat(id, NULL, 0);

    (void)state;
    assert_int_equal(shmctl(id, IPC_RMID, NULL), 0);
    fill_text(view, pages * PAGE, PAGES);
    assert_fails(shmat(id, page(10), 0), EINVAL);
    assert_fails(shmat(id, page(10) + 1, SHM_REMAP), EINVAL);
    assert_fails(shmat(-1, page(10), SHM_REMAP), EINVAL);
    assert_ptr_equal(shmat(id, page(100), SHM_REMAP), page(100));
    assert_int_equal(syscall(SYS_shmat, id, page(700) + 1, SHM_REMAP | SHM_RND), page(700));
    tier_move(cold, BYTES, 0);
    assert_true(is_text(view, pages * PAGE, PAGES));
    assert_true(is_text(page(100), pages * PAGE, PAGES));
    assert_true(is_text(page(700), pages * PAGE, PAGES));
    assert_true(intact(0, 100) && intact(400, 700) && intact(1000, PAGES));
}

/* With MAP_NORESERVE this needs no pool of huge pages, as long as nothing touches the mapping. */
static void a_hugetlb_mapping_replaces_a_whole_huge_page(void **state)
{
    const size_t huge_pages = 512;
    const size_t first = (-(uintptr_t)cold % (huge_pages * PAGE)) / PAGE;

    (void)state;
    if (mmap(page(first), PAGE, READ_WRITE, PRIVATE | MAP_FIXED | MAP_HUGETLB | MAP_NORESERVE, -1,
             0) == MAP_FAILED) {
        print_message("skipped: this kernel maps no hugetlb pages\n");
        skip();
    }
    assert_int_equal(tier_where(page(first + 1)), -EINVAL);
    assert_int_equal(tier_where(page(first + huge_pages - 1)), -EINVAL);
    assert_true(intact(0, first) && intact(first + huge_pages, PAGES));
}

#define on_cold(test) cmocka_unit_test_setup(test, set_up)

int main(void)
{
    const struct CMUnitTest tests[] = {
        on_cold(unmapped_bytes_never_show_through),
        on_cold(what_mlockall_leaves_unlocked_is_tiered),
        on_cold(an_unmapped_page_faults),
        on_cold(a_fixed_mapping_replaces),
        on_cold(a_shared_segment_replaces),
        on_cold(a_hugetlb_mapping_replaces_a_whole_huge_page),
        on_cold(a_refused_call_changes_nothing),
        on_cold(a_remap_in_place_adds_zeros),
        on_cold(a_remap_carries_the_bytes),
        on_cold(a_remap_that_keeps_its_source_leaves_zeros),
        on_cold(protection_holds_and_keeps_the_bytes),
        on_cold(evicted_code_runs),
        on_cold(a_call_across_a_hole_acts_in_part),
        on_cold(locked_pages_are_resident),
        on_cold(locking_everything_stops_eviction),
        on_cold(discarded_pages_read_as_zeros),
        on_cold(a_write_cancels_a_lazy_free),
        on_cold(hints_keep_the_bytes),
        on_cold(merging_keeps_the_bytes),
        on_cold(a_collapse_keeps_the_bytes),
        on_cold(guard_pages_fault_and_then_read_as_zeros),
        on_cold(a_child_inherits_only_what_it_should),
        on_cold(memory_that_children_do_not_inherit_is_tiered),
        on_cold(advice_to_oneself_by_pidfd_is_seen),
        on_cold(sealed_pages_keep_their_bytes),
        cmocka_unit_test(the_program_break_is_managed),
        cmocka_unit_test(a_huge_reservation_costs_nothing),
        cmocka_unit_test(only_private_anonymous_memory_is_managed),
    };

    require_engine();
    return cmocka_run_group_tests(tests, NULL, NULL);
}
