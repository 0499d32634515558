#include "heap/arena.h"

#include <sched.h>
#include <stdio.h>
#include <sys/mman.h>

#include "heap/jemalloc.h"
#include "heap/owner.h"
#include "os/sys.h"
#include "vm/advise.h"
#include "vm/vm.h"

/* Threads take turns over the default domain's arenas, so that few share one. */
#define ARENAS_PER_CPU 4
#define MAX_THREAD_ARENAS 256

/* An arena's mappings grow geometrically up to this size. */
#define GROWTH_LIMIT_BYTES (64 * MIB)

/* Smaller free runs decay over ten seconds of use, and in an idle program go cold like any page. */
#define PURGE_AT_ONCE_BYTES (8 * MIB)

/* Like glibc, give up the address space of very large blocks: it counts against RLIMIT_AS. */
#define UNMAP_BYTES (32 * MIB)

/* The argument of "experimental.arenas_create_ext", which jemalloc's header does not declare. */
struct arena_config {
    extent_hooks_t *hooks;
    bool metadata_use_hooks;
};

/* A hook learns its domain from its table's place here. */
static extent_hooks_t domain_hooks[MAX_DOMAINS];

/* Arena 0 is jemalloc's own, so 0 stands for none. Written within jemalloc_enter(). */
static unsigned domain_arenas[MAX_DOMAINS];
static unsigned thread_arenas[MAX_THREAD_ARENAS];
static unsigned thread_arena_count, thread_turn;

/* Nonzero for the last granule of each mapping. */
static struct bytemap mapping_ends;

static bool record_mapping(char *start, size_t bytes, int domain)
{
    for (size_t at = 0; at < bytes; at += OWNER_GRANULE_BYTES) {
        atomic_uchar *last =
            bytemap_make(&mapping_ends, (uintptr_t)start + at, OWNER_GRANULE_SHIFT);

        if (!last)
            return false;
        *last = at + OWNER_GRANULE_BYTES == bytes;
    }
    return owner_claim(start, bytes, OWNER_DOMAINS + (unsigned)domain);
}

static void *extent_map(extent_hooks_t *hooks, void *at, size_t bytes, size_t alignment, bool *zero,
                        bool *commit, unsigned arena)
{
    size_t whole_bytes = align_up(bytes, OWNER_GRANULE_BYTES);
    int domain = (int)(hooks - domain_hooks);
    long start;

    (void)arena;
    if (at)
        return NULL;
    start = vm_map_aligned(whole_bytes, max_u64(alignment, OWNER_GRANULE_BYTES), domain);
    if (sys_failed(start))
        return NULL;
    if (!record_mapping((char *)start, whole_bytes, domain)) {
        vm_unmap((void *)start, whole_bytes);
        return NULL;
    }
    *zero = true;
    *commit = true;
    return (void *)start;
}

/* This and the hooks below return true for "not done". jemalloc then purges and keeps the range. */
static bool extent_unmap(extent_hooks_t *hooks, void *start, size_t bytes, bool committed,
                         unsigned arena)
{
    unsigned owner = owner_of(start);

    (void)hooks, (void)committed, (void)arena;
    if (bytes < UNMAP_BYTES || ((uintptr_t)start | bytes) % OWNER_GRANULE_BYTES != 0)
        return true;
    /*
     * jemalloc keeps arenas apart only by never merging the start of a mapping with what lies
     * before it. Were a remainder left above the hole, the arena that fills the hole would take it.
     */
    if (!bytemap_get(&mapping_ends, (uintptr_t)start + bytes - 1, OWNER_GRANULE_SHIFT))
        return true;
    owner_release(start, bytes);
    if (vm_unmap(start, bytes) == 0)
        return false;
    owner_claim(start, bytes, owner);
    return true;
}

static bool extent_purge(extent_hooks_t *hooks, void *start, size_t bytes, size_t offset,
                         size_t purge_bytes, unsigned arena)
{
    (void)hooks, (void)bytes, (void)arena;
    return vm_advise((char *)start + offset, purge_bytes, MADV_DONTNEED) != 0;
}

static bool extent_split(extent_hooks_t *hooks, void *start, size_t bytes, size_t first_bytes,
                         size_t second_bytes, bool committed, unsigned arena)
{
    (void)hooks, (void)start, (void)bytes, (void)first_bytes, (void)second_bytes;
    (void)committed, (void)arena;
    return false;
}

static bool extent_merge(extent_hooks_t *hooks, void *first, size_t first_bytes, void *second,
                         size_t second_bytes, bool committed, unsigned arena)
{
    (void)hooks, (void)first, (void)first_bytes, (void)second, (void)second_bytes;
    (void)committed, (void)arena;
    return false;
}

static void control(unsigned arena, const char *what, size_t *value)
{
    char name[64];

    snprintf(name, sizeof(name), "arena.%u.%s", arena, what);
    jemalloc_own_mallctl(name, NULL, NULL, value, value ? sizeof(*value) : 0);
}

static unsigned create(int domain)
{
    struct arena_config arena_config = {.hooks = &domain_hooks[domain],
                                        .metadata_use_hooks = false};
    unsigned arena = 0;
    size_t arena_bytes = sizeof(arena);

    if (!arena_config.hooks->alloc)
        *arena_config.hooks = (extent_hooks_t){.alloc = extent_map,
                                               .dalloc = extent_unmap,
                                               .purge_forced = extent_purge,
                                               .split = extent_split,
                                               .merge = extent_merge};
    if (jemalloc_own_mallctl("experimental.arenas_create_ext", &arena, &arena_bytes, &arena_config,
                             sizeof(arena_config)) != 0)
        return 0;
    control(arena, "retain_grow_limit", &(size_t){GROWTH_LIMIT_BYTES});
    control(arena, "oversize_threshold", &(size_t){PURGE_AT_ONCE_BYTES});
    return arena;
}

static unsigned usable_cpus(void)
{
    cpu_set_t cpus;

    CPU_ZERO(&cpus);
    if (sys(SYS_sched_getaffinity, 0, sizeof(cpus), &cpus) < 0)
        return MAX_THREAD_ARENAS / ARENAS_PER_CPU;
    return (unsigned)CPU_COUNT(&cpus);
}

bool arena_bind_thread(void)
{
    unsigned *slot;
    unsigned arena;
    bool bound;

    jemalloc_enter();
    if (!jemalloc_prepare()) {
        jemalloc_leave();
        return false;
    }
    if (!thread_arena_count)
        thread_arena_count = min_u64((uint64_t)usable_cpus() * ARENAS_PER_CPU, MAX_THREAD_ARENAS);
    slot = &thread_arenas[thread_turn++ % thread_arena_count];
    if (!*slot)
        *slot = create(DEFAULT_DOMAIN);
    arena = *slot ? *slot : thread_arenas[0];
    bound = arena && jemalloc_own_mallctl("thread.arena", NULL, NULL, &arena, sizeof(arena)) == 0;
    jemalloc_leave();
    return bound;
}

bool arena_create_for_domain(int domain)
{
    jemalloc_enter();
    domain_arenas[domain] = jemalloc_prepare() ? create(domain) : 0;
    jemalloc_leave();
    return domain_arenas[domain] != 0;
}

void arena_destroy_for_domain(int domain)
{
    jemalloc_enter();
    control(domain_arenas[domain], "destroy", NULL);
    domain_arenas[domain] = 0;
    owner_release_all(OWNER_DOMAINS + (unsigned)domain);
    jemalloc_leave();
}

int arena_flags(unsigned owner)
{
    unsigned arena = owner == OWNER_UNMANAGED ? 0 : domain_arenas[owner - OWNER_DOMAINS];

    return MALLOCX_ARENA(arena) | MALLOCX_TCACHE_NONE;
}
