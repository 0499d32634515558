/* The tier_domain_* calls. */
#include <errno.h>
#include <sys/mman.h>

#include <tier.h>

#include "control/status.h"
#include "heap/arena.h"
#include "heap/heap.h"
#include "os/sys.h"
#include "runtime/configure.h"
#include "vm/vm.h"

/* A handle's place in this table is its domain's number. */
static struct tier_domain {
    atomic_bool live;
} domains[MAX_DOMAINS];

static int number_of(const struct tier_domain *domain)
{
    uintptr_t number = ((uintptr_t)domain - (uintptr_t)domains) / sizeof(domains[0]);

    return number < MAX_DOMAINS && domains[number].live ? (int)number : -EINVAL;
}

static void *fail(long error)
{
    errno = (int)-error;
    return NULL;
}

struct tier_domain *tier_domain_create(const char *name)
{
    int number = name ? runtime_domain_create(name) : -EINVAL;

    if (number < 0)
        return fail(number);
    if (!arena_create_for_domain(number)) {
        runtime_domain_destroy(number);
        return fail(-ENOMEM);
    }
    domains[number].live = true;
    return &domains[number];
}

int tier_domain_destroy(struct tier_domain *domain)
{
    int number = number_of(domain);

    if (number < 0 || !atomic_exchange(&domains[number].live, false))
        return -EINVAL;
    arena_destroy_for_domain(number);
    runtime_domain_destroy(number);
    return 0;
}

void *tier_domain_malloc(struct tier_domain *domain, size_t size)
{
    int number = number_of(domain);

    if (number < 0)
        return fail(number);
    return heap_result(jemalloc_own_mallocx(heap_request_bytes(size),
                                            arena_flags(OWNER_DOMAINS + (unsigned)number)));
}

void *tier_domain_map(struct tier_domain *domain, size_t length)
{
    int number = number_of(domain);
    long start;

    if (number < 0)
        return fail(number);
    start =
        vm_map(NULL, length, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0, number);
    return sys_failed(start) ? fail(start) : (void *)start;
}

int tier_domain_set(struct tier_domain *domain, const char *name, const char *value)
{
    int number = number_of(domain);

    return number < 0 ? number : runtime_set_logged(number, name, value);
}

int tier_domain_stat(struct tier_domain *domain, const char *name, uint64_t *value)
{
    int number = number_of(domain);

    return number < 0 ? number : status_read(number, name, value);
}
