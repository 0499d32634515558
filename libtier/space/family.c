#include "space/family.h"

#include <stdatomic.h>
#include <sys/mman.h>

#include "os/lock.h"
#include "os/sys.h"
#include "space/chunk.h"
#include "space/tiers.h"

#define REPORT_LIFE_NS NS_PER_S

/* A new child's first report is good until it has had time to call exec, or to start its threads.
 */
#define FIRST_REPORT_LIFE_NS (100 * NS_PER_MS)

/* Further children are not accounted for. */
#define REPORTS 60

/* Chunks that lie this many apart share their counts. Only those that are used take memory. */
#define COUNTED_CHUNKS 16384

struct ledger {
    _Atomic uint64_t lost_ns;
    struct report {
        _Alignas(CACHE_LINE_BYTES) _Atomic uint64_t until_ns;
        _Atomic uint64_t bytes;
    } reports[REPORTS];
    _Atomic uint8_t misses[COUNTED_CHUNKS][CHUNK_PAGES];
};

static struct ledger *_Atomic own; /* to which this process's children report */
static struct report *next_report;
static atomic_bool has_children;

/* The parent's ledger stays mapped for good, since any thread may be writing to it. */
static struct {
    atomic_bool is_young;
    struct ledger *ledger;
    struct report *report;
    _Atomic uint64_t reported_ns;
    uint64_t saved_pages;
    int parent_pid;
} child;

void family_before_fork(void)
{
    uint64_t now_ns = sys_now_ns();

    next_report = NULL;
    if (!tiering_is_on())
        return;
    if (!own) {
        long page = sys(SYS_mmap, NULL, sizeof(*own), PROT_READ | PROT_WRITE,
                        MAP_SHARED | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);

        own = sys_failed(page) ? NULL : (struct ledger *)page;
    }
    for (unsigned at = 0; own && !next_report && at < REPORTS; at++)
        if (own->reports[at].until_ns + REPORT_LIFE_NS < now_ns)
            next_report = &own->reports[at];
    if (next_report) {
        next_report->bytes = 0;
        next_report->until_ns = now_ns;
    }
}

void family_after_fork_parent(void)
{
    if (next_report)
        next_report->until_ns = sys_now_ns() + FIRST_REPORT_LIFE_NS;
    has_children |= next_report != NULL;
}

void family_after_fork_child(int parent_pid, uint64_t saved_pages)
{
    if (child.ledger)
        sys(SYS_munmap, child.ledger, sizeof(*child.ledger));
    child.ledger = own;
    child.report = next_report;
    child.reported_ns = 0;
    child.saved_pages = saved_pages;
    child.parent_pid = parent_pid;
    child.is_young = saved_pages || next_report;
    own = NULL;
    has_children = false;
}

struct family_account family_read(void)
{
    struct ledger *ledger = own;
    struct family_account account = {.lost_ns = ledger ? ledger->lost_ns : 0};
    uint64_t now_ns = sys_now_ns();

    for (unsigned at = 0; ledger && at < REPORTS; at++) {
        if (ledger->reports[at].until_ns > now_ns) {
            account.children++;
            account.bytes += ledger->reports[at].bytes;
        }
    }
    return account;
}

void family_refresh(void)
{
    has_children = family_read().children;
}

bool family_shares(void)
{
    return has_children || child.is_young;
}

bool family_is_young(void)
{
    return child.is_young;
}

bool family_is_orphaned(void)
{
    return sys_certain(SYS_getppid) != child.parent_pid;
}

uint64_t family_saved_pages(void)
{
    return child.saved_pages;
}

void family_report(uint64_t lost_ns, uint64_t bytes)
{
    uint64_t before_ns;

    if (!child.is_young || !child.report)
        return;
    before_ns = child.reported_ns;
    if (lost_ns > before_ns &&
        atomic_compare_exchange_strong(&child.reported_ns, &before_ns, lost_ns))
        child.ledger->lost_ns += lost_ns - before_ns;
    child.report->bytes = bytes;
    child.report->until_ns = sys_now_ns() + REPORT_LIFE_NS;
}

void family_report_misses(uintptr_t addr, unsigned misses)
{
    if (child.is_young && child.report)
        atomic_store_explicit(
            &child.ledger->misses[addr / chunk_size % COUNTED_CHUNKS][page_index(addr)],
            (uint8_t)misses, memory_order_relaxed);
}

const _Atomic uint8_t *family_misses(uintptr_t addr)
{
    struct ledger *ledger = own;

    return ledger && ledger->lost_ns ? ledger->misses[addr / chunk_size % COUNTED_CHUNKS] : NULL;
}

void family_grow_up(void)
{
    if (atomic_exchange(&child.is_young, false) && child.report)
        child.report->until_ns = sys_now_ns();
}
