/* The torture test's operations. Each does to the model what Linux promises to do to memory. */
#include "torture.h"

#include <errno.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/uio.h>
#include <sys/wait.h>
#include <unistd.h>

#include <tier.h>

#include "support/cold.h"

#define COUNT(array) (sizeof(array) / sizeof((array)[0]))
#define READ_WRITE (PROT_READ | PROT_WRITE)
#define PRIVATE (MAP_PRIVATE | MAP_ANONYMOUS)
#define CHILD_STEPS 40
#define MAX_FORK_DEPTH 2

#define require(worker, condition)                                                                 \
    ((condition) ? (void)0 : worker_fail(worker, "line %d: %s", __LINE__, #condition))

static const char zeros[PAGE];

static uint64_t draw(struct worker *worker)
{
    uint64_t mix = worker->random += UINT64_C(0x9e3779b97f4a7c15);

    mix = (mix ^ (mix >> 30)) * UINT64_C(0xbf58476d1ce4e5b9);
    mix = (mix ^ (mix >> 27)) * UINT64_C(0x94d049bb133111eb);
    return mix ^ (mix >> 31);
}

static size_t below(struct worker *worker, size_t limit)
{
    return draw(worker) % limit;
}

/* From 1 to `limit`, with small values as likely as large ones. */
static size_t up_to(struct worker *worker, size_t limit)
{
    size_t scale = limit >> below(worker, 8);

    return 1 + below(worker, scale ? scale : 1);
}

static char *pages_of(const struct step *step)
{
    return step->region->start + step->first_page * PAGE;
}

static void compare(struct worker *worker, const struct region *region, const char *found,
                    size_t offset, size_t bytes)
{
    const char *due = region->model + offset;
    size_t at = 0;

    if (memcmp(found, due, bytes) == 0)
        return;
    while (at + 1 < bytes && found[at] == due[at])
        at++;
    worker_fail(worker, "region %td, page %zu, byte %zu (%p, now tier %d) is %#x, not %#x",
                region - worker->regions, (offset + at) / PAGE, (offset + at) % PAGE,
                (void *)(region->start + offset + at), tier_where(region->start + offset + at),
                (unsigned char)found[at], (unsigned char)due[at]);
}

static void protect(struct worker *worker, const struct step *step, int prot)
{
    require(worker, mprotect(pages_of(step), step->pages * PAGE, prot) == 0);
    memset(step->region->prot + step->first_page, prot, step->pages);
    step->region->split = true;
}

static void allow(struct worker *worker, const struct step *step, int prot)
{
    for (size_t page = step->first_page; page < step->first_page + step->pages; page++)
        if ((step->region->prot[page] & prot) != prot)
            protect(worker, step, READ_WRITE);
}

static void model_fresh(struct region *region, size_t first_page, size_t pages)
{
    memset(region->model + first_page * PAGE, 0, pages * PAGE);
    memset(region->prot + first_page, READ_WRITE, pages);
}

/* Mostly text; also what the store treats specially. */
static void invent(struct worker *worker, char *bytes, size_t count)
{
    size_t kind = below(worker, 10);
    uint64_t value = draw(worker);

    if (kind < 2)
        memset(bytes, kind ? (int)(value & 0xff) : 0, count);
    else if (kind == 2)
        for (size_t at = 0; at < count; at++)
            bytes[at] = (char)draw(worker);
    else
        fill_text(bytes, count, value);
}

static void step_read(struct worker *worker, const struct step *step)
{
    unsigned char present[REGION_PAGES];

    allow(worker, step, PROT_READ);
    require(worker, mincore(pages_of(step), step->pages * PAGE, present) == 0);
    for (size_t page = 0; page < step->pages; page++)
        if (!(present[page] & 1) && step->region->model[(step->first_page + page) * PAGE])
            worker->absent_pages++;
    compare(worker, step->region, pages_of(step), step->first_page * PAGE, step->pages * PAGE);
}

static void step_write(struct worker *worker, const struct step *step)
{
    allow(worker, step, READ_WRITE);
    invent(worker, step->region->model + step->offset, step->bytes);
    memcpy(step->region->start + step->offset, step->region->model + step->offset, step->bytes);
}

/* A read and then one small write to each page: what a stale shadow would lose. */
static void step_poke(struct worker *worker, const struct step *step)
{
    allow(worker, step, READ_WRITE);
    for (size_t page = step->first_page; page < step->first_page + step->pages; page++) {
        size_t offset = page * PAGE + below(worker, PAGE);

        compare(worker, step->region, step->region->start + offset, offset, 1);
        step->region->start[offset] = ++step->region->model[offset];
    }
}

static void step_output(struct worker *worker, const struct step *step)
{
    char *start = step->region->start + step->offset;
    size_t half = step->bytes / 2;
    const struct iovec halves[] = {{start, half}, {start + half, step->bytes - half}};

    allow(worker, step, PROT_READ);
    require(worker, pwritev(worker->file, halves, 2, 0) == (ssize_t)step->bytes);
    require(worker, pread(worker->file, worker->scratch, step->bytes, 0) == (ssize_t)step->bytes);
    compare(worker, step->region, worker->scratch, step->offset, step->bytes);
}

static void step_input(struct worker *worker, const struct step *step)
{
    char *due = step->region->model + step->offset, *start = step->region->start + step->offset;

    allow(worker, step, READ_WRITE);
    invent(worker, due, step->bytes);
    require(worker, pwrite(worker->file, due, step->bytes, 0) == (ssize_t)step->bytes);
    require(worker, pread(worker->file, start, step->bytes, 0) == (ssize_t)step->bytes);
}

static void step_protect(struct worker *worker, const struct step *step)
{
    static const int prots[] = {PROT_NONE, PROT_READ, READ_WRITE};

    protect(worker, step, prots[below(worker, COUNT(prots))]);
}

/* The kernel's answer shows whether a page still has the protection that the program gave it. */
static void step_trespass(struct worker *worker, const struct step *step)
{
    int prot = step->region->prot[step->first_page];

    require(worker, pwrite(worker->file, zeros, 1, 0) == 1);
    if (!(prot & PROT_WRITE))
        require(worker, pread(worker->file, pages_of(step), 1, 0) == -1 && errno == EFAULT);
    if (!(prot & PROT_READ))
        require(worker, pwrite(worker->file, pages_of(step), 1, 0) == -1 && errno == EFAULT);
}

static void map_region(struct worker *worker, struct region *region)
{
    region->pages = REGION_PAGES + 1 - up_to(worker, REGION_PAGES);
    region->start = mmap(NULL, region->pages * PAGE, READ_WRITE, PRIVATE, -1, 0);
    region->split = false;
    require(worker, region->start != MAP_FAILED);
    model_fresh(region, 0, region->pages);
    fill_text(region->model, region->pages / 2 * PAGE, draw(worker));
    memcpy(region->start, region->model, region->pages / 2 * PAGE);
}

static void step_replace(struct worker *worker, const struct step *step)
{
    require(worker, munmap(step->region->start, step->region->pages * PAGE) == 0);
    map_region(worker, step->region);
}

static void step_trim(struct worker *worker, const struct step *step)
{
    struct region *region = step->region;
    size_t kept_pages = region->pages - step->pages;

    if (kept_pages == 0)
        return;
    require(worker, munmap(region->start + kept_pages * PAGE, step->pages * PAGE) == 0);
    region->pages = kept_pages;
}

static void step_overlay(struct worker *worker, const struct step *step)
{
    void *start = mmap(pages_of(step), step->pages * PAGE, READ_WRITE, PRIVATE | MAP_FIXED, -1, 0);

    require(worker, start == pages_of(step));
    model_fresh(step->region, step->first_page, step->pages);
    step->region->split = true;
}

static void step_remap(struct worker *worker, const struct step *step)
{
    struct region *region = step->region;
    size_t pages = 1 + below(worker, REGION_PAGES);
    bool fixed = below(worker, 2);
    char *target = NULL, *moved;

    /* A failed move may already have unmapped its target, so only try one that must succeed. */
    if (fixed && !region->split) {
        target = mmap(NULL, pages * PAGE, READ_WRITE, PRIVATE, -1, 0);
        require(worker, target != MAP_FAILED);
        fill_text(target, PAGE, 1);
        require(worker, tier_move(target, PAGE, last_tier()) >= 0);
    }
    moved = mremap(region->start, region->pages * PAGE, pages * PAGE,
                   MREMAP_MAYMOVE | (target ? MREMAP_FIXED : 0), target);
    if (moved == MAP_FAILED && region->split && errno == EFAULT)
        return;
    require(worker, moved != MAP_FAILED && (!target || moved == target));
    if (pages > region->pages) {
        model_fresh(region, region->pages, pages - region->pages);
        memset(region->prot + region->pages, region->prot[region->pages - 1],
               pages - region->pages);
    }
    region->start = moved;
    region->pages = pages;
}

static void step_discard(struct worker *worker, const struct step *step)
{
    require(worker, madvise(pages_of(step), step->pages * PAGE, MADV_DONTNEED) == 0);
    memset(step->region->model + step->first_page * PAGE, 0, step->pages * PAGE);
}

/* Until its next write, a lazily freed page may turn into zeros. After it, never. */
static void step_free_lazily(struct worker *worker, const struct step *step)
{
    allow(worker, step, READ_WRITE);
    require(worker, madvise(pages_of(step), step->pages * PAGE, MADV_FREE) == 0);
    for (size_t page = step->first_page; page < step->first_page + step->pages; page++) {
        char *start = step->region->start + page * PAGE, *due = step->region->model + page * PAGE;

        *(volatile char *)start = 1;
        if (memcmp(start + 1, zeros, PAGE - 1) == 0)
            memset(due, 0, PAGE);
        *due = 1;
    }
}

static void step_hint(struct worker *worker, const struct step *step)
{
    static const int hints[] = {MADV_WILLNEED,      MADV_COLD,           MADV_PAGEOUT,
                                MADV_POPULATE_READ, MADV_RANDOM,         MADV_NOHUGEPAGE,
                                MADV_NORMAL,        MADV_POPULATE_WRITE, MADV_HUGEPAGE};
    int hint = hints[below(worker, COUNT(hints))];

    allow(worker, step, READ_WRITE);
    step->region->split = true;
    if (madvise(pages_of(step), step->pages * PAGE, hint) != 0)
        require(worker, errno == EINVAL && madvise(NULL, 0, hint) != 0); /* not in this kernel */
}

static void step_lock(struct worker *worker, const struct step *step)
{
    unsigned char present = 0;

    allow(worker, step, PROT_READ);
    step->region->split = true;
    require(worker, mlock(pages_of(step), PAGE) == 0);
    require(worker, tier_move(pages_of(step), step->pages * PAGE, last_tier()) >= 0);
    require(worker, mincore(pages_of(step), PAGE, &present) == 0 && (present & 1));
    require(worker, munlock(pages_of(step), PAGE) == 0);
}

static void step_advise(struct worker *worker, const struct step *step)
{
    static const int advices[] = {TIER_NORMAL, TIER_NORMAL,   TIER_HOT,
                                  TIER_COLD,   TIER_WILLNEED, TIER_PIN};
    int advice = advices[below(worker, COUNT(advices))];

    require(worker, tier_advise(step->region->start + step->offset, step->bytes, advice) == 0);
}

static void step_move(struct worker *worker, const struct step *step)
{
    int tier = (int)below(worker, (size_t)last_tier() + 1);

    require(worker, tier_move(step->region->start + step->offset, step->bytes, tier) >= 0);
    require(worker, tier_where(pages_of(step)) >= 0);
}

static void step_move_shared(struct worker *worker, const struct step *step)
{
    int tier = (int)below(worker, (size_t)last_tier() + 1);

    (void)step;
    require(worker, tier_move(shared, up_to(worker, SHARED_PAGES) * PAGE, tier) >= 0);
}

static void check_shared(struct worker *worker, size_t page)
{
    require(worker, shared[page].counts[worker->number] == worker->counts[page]);
    require(worker, is_text(shared[page].text, sizeof(shared->text), page));
}

static void step_count(struct worker *worker, const struct step *step)
{
    size_t pages = up_to(worker, SHARED_PAGES);

    (void)step;
    for (int round = 0; round < 32; round++) {
        size_t page = below(worker, pages);

        if (round % 8 == 0)
            check_shared(worker, page);
        shared[page].counts[worker->number]++;
        worker->counts[page]++;
    }
}

static void step_allocate(struct worker *worker, const struct step *step)
{
    struct block *block = &worker->blocks[below(worker, BLOCKS)];
    size_t bytes = up_to(worker, up_to(worker, 256 * PAGE));

    (void)step;
    require(worker, is_text(block->start, block->bytes, block->seed));
    if (below(worker, 2)) {
        char *moved = realloc(block->start, bytes);

        require(worker, moved);
        block->start = moved;
        require(worker, is_text(moved, bytes < block->bytes ? bytes : block->bytes, block->seed));
    } else {
        free(block->start);
        block->start = calloc(bytes, 1);
        require(worker, block->start && !block->start[0]);
        require(worker, memcmp(block->start, block->start + 1, bytes - 1) == 0);
    }
    block->bytes = bytes;
    block->seed = draw(worker);
    fill_text(block->start, bytes, block->seed);
}

static void open_file(struct worker *worker)
{
    worker->file = memfd_create("torture", MFD_CLOEXEC);
    require(worker, worker->file >= 0);
}

/* Parent and child both go on writing, and neither may see the other's bytes. */
static void step_fork(struct worker *worker, const struct step *step)
{
    int status = -1;
    pid_t child;

    if (worker->fork_depth == MAX_FORK_DEPTH)
        return;
    child = fork();
    require(worker, child >= 0);
    if (child == 0) {
        prctl(PR_SET_PDEATHSIG, SIGKILL);
        worker->fork_depth++;
        worker->random = draw(worker);
        open_file(worker);
        for (int count = 0; count < CHILD_STEPS; count++)
            worker_step(worker);
        worker_verify(worker);
        _exit(EXIT_SUCCESS);
    }
    step_poke(worker, step);
    step_move(worker, step);
    require(worker, waitpid(child, &status, 0) == child);
    if (status != 0)
        worker_fail(worker, "child %d ended with wait status %#x", child, (unsigned)status);
}

static const struct operation {
    const char *name;
    void (*apply)(struct worker *, const struct step *);
    size_t weight;
} operations[] = {
    {"read", step_read, 160},
    {"write", step_write, 120},
    {"poke", step_poke, 80},
    {"output", step_output, 50},
    {"input", step_input, 50},
    {"protect", step_protect, 30},
    {"trespass", step_trespass, 30},
    {"replace", step_replace, 25},
    {"trim", step_trim, 10},
    {"overlay", step_overlay, 15},
    {"remap", step_remap, 40},
    {"discard", step_discard, 25},
    {"free lazily", step_free_lazily, 10},
    {"hint", step_hint, 15},
    {"lock", step_lock, 8},
    {"advise", step_advise, 30},
    {"move", step_move, 100},
    {"move shared", step_move_shared, 30},
    {"count", step_count, 100},
    {"allocate", step_allocate, 80},
    {"fork", step_fork, 3},
};

static const struct operation *draw_operation(struct worker *worker)
{
    const struct operation *operation = operations;
    size_t total = 0, ticket;

    for (size_t index = 0; index < COUNT(operations); index++)
        total += operations[index].weight;
    for (ticket = below(worker, total); ticket >= operation->weight; operation++)
        ticket -= operation->weight;
    return operation;
}

void worker_step(struct worker *worker)
{
    const struct operation *operation = draw_operation(worker);
    struct step step = {operation->name, .region = &worker->regions[below(worker, REGIONS)]};

    step.pages = up_to(worker, step.region->pages);
    step.first_page = below(worker, step.region->pages - step.pages + 1);
    step.bytes = step.pages * PAGE - below(worker, PAGE);
    step.offset = step.first_page * PAGE + below(worker, step.pages * PAGE - step.bytes + 1);
    worker->history[(worker->steps + 1) % HISTORY] = step;
    worker->steps++;
    operation->apply(worker, &step);
}

void worker_begin(struct worker *worker)
{
    open_file(worker);
    for (size_t index = 0; index < REGIONS; index++)
        map_region(worker, &worker->regions[index]);
}

void worker_verify(struct worker *worker)
{
    for (struct region *region = worker->regions; region < worker->regions + REGIONS; region++)
        step_read(worker, &(struct step){.region = region, .pages = region->pages});
    for (struct block *block = worker->blocks; block < worker->blocks + BLOCKS; block++)
        require(worker, is_text(block->start, block->bytes, block->seed));
    for (size_t page = 0; page < SHARED_PAGES; page++)
        check_shared(worker, page);
}
