#include "interpose/malloc/route.h"

#include <dlfcn.h>
#include <errno.h>
#include <gnu/libc-version.h>
#include <link.h>
#include <malloc.h>
#include <stdlib.h>

#include "heap/bins.h"
#include "heap/jemalloc.h"
#include "interpose/next.h"
#include "os/host.h"
#include "os/lock.h"
#include "runtime/fork.h"
#include "vm/init.h"

/* Finds libc's own definition: other allocators give their symbols no version. */
#define GLIBC(function, version) ((__typeof__(&(function)))dlvsym(RTLD_NEXT, #function, version))

HOT_DATA struct route route;

static struct allocator find_next(void)
{
    return (struct allocator){
        .malloc = NEXT(malloc),
        .calloc = NEXT(calloc),
        .realloc = NEXT(realloc),
        .free = NEXT(free),
        .memalign = NEXT(memalign),
        .aligned_alloc = NEXT(aligned_alloc),
        .posix_memalign = NEXT(posix_memalign),
        .usable_size = NEXT(malloc_usable_size),
    };
}

/* A look-up that succeeds does not allocate, so this may run within the first malloc. */
static struct allocator find_glibc(void)
{
    return (struct allocator){
        .malloc = GLIBC(malloc, CPU_FIRST_GLIBC),
        .calloc = GLIBC(calloc, CPU_FIRST_GLIBC),
        .realloc = GLIBC(realloc, CPU_FIRST_GLIBC),
        .free = GLIBC(free, CPU_FIRST_GLIBC),
        .memalign = GLIBC(memalign, CPU_FIRST_GLIBC),
        .aligned_alloc = GLIBC(aligned_alloc, CPU_ALIGNED_ALLOC_GLIBC),
        .posix_memalign = GLIBC(posix_memalign, CPU_FIRST_GLIBC),
        .usable_size = GLIBC(malloc_usable_size, CPU_FIRST_GLIBC),
    };
}

/* Whether the next malloc, which lies in `image`, is jemalloc's. */
static bool find_jemalloc(const struct image *image, struct jemalloc_calls *calls)
{
    *calls = (struct jemalloc_calls){NEXT(malloc_usable_size), NEXT(dallocx),
                                     NEXT(mallctlnametomib), NEXT(mallctlbymib)};
    return image_holds(image, calls->usable_size) && image_holds(image, calls->dallocx) &&
           image_holds(image, calls->mallctlnametomib) && image_holds(image, calls->mallctlbymib);
}

static void find_beside_allocator(void)
{
    static struct lock lock;
    int saved_errno = errno;

    /* These take the loader's locks, under which it may call malloc. So ours comes after. */
    struct image libc = image_around((uintptr_t)NEXT(gnu_get_libc_version));
    struct image loader = image_around(_r_debug.r_ldbase);
    struct allocator next = find_next();
    struct image next_image = image_around((uintptr_t)next.malloc);
    bool next_is_glibc = next_image.start == libc.start;
    struct allocator glibc = next_is_glibc ? next : find_glibc();
    bool manages_heap = vm_manages_heap();
    struct jemalloc_calls calls;
    bool next_is_jemalloc = !next_is_glibc && find_jemalloc(&next_image, &calls);

    lock_acquire(&lock);
    if (!route.known) {
        route.manages_heap = manages_heap;
        route.next_is_glibc = next_is_glibc;
        route.system_start = min_u64(libc.start, loader.start);
        route.libc = libc;
        route.loader = loader;
        route.next_image = next_image;
        route.next = next;
        route.glibc = glibc;
        if (next_is_jemalloc && manages_heap)
            bins_set_shared(&calls);
        route.known = true;
    }
    lock_release(&lock);

    /* Before the next allocator starts: tcmalloc registers by a name that has no wrapper. */
    fork_register();
    errno = saved_errno;
}

/* A sanitizer allocates before its own wrappers of libc work, so this may call none of them. */
static void find_beside_sanitizer(void)
{
    route.next = find_next();
    route.next_is_glibc = true; /* so that it serves libtier too */
    route.known = true;
}

void route_find(void)
{
    if (host_has_sanitizer())
        find_beside_sanitizer();
    else
        find_beside_allocator();
}
