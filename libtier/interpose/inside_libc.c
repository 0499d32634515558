/*
 * Calls that libc makes to itself, and that no exported name can catch. Those that matter go
 * through tables of pointers, in which we find the entries by their value and put our own.
 *
 * All of stdio reads and writes through two functions, on its own buffers and on the caller's.
 *
 * Where the program brings its own malloc, libc's blocks come from that too: directory buffers, the
 * locks of streams, the state of its helper threads. Those that are managed are pinned as libc gets
 * them. Those that it makes for libtier come from the plain heap: a fault handler reads its
 * thread's own.
 */
#include <link.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>

#include "engine/signals/mask.h"
#include "interpose/malloc/plain.h"
#include "interpose/malloc/shared.h"
#include "interpose/shape.h"
#include "runtime/switch.h"
#include "vm/init.h"
#include "vm/vm.h"

/* libc exports these, and no longer declares them. */
ssize_t _IO_file_read(FILE *stream, void *buffer, ssize_t bytes);
ssize_t _IO_file_write(FILE *stream, const void *buffer, ssize_t bytes);

struct hook {
    const char *name;
    void *ours;
    void *original; /* what the tables hold */
    void *target;   /* of an allocator's hook: what `ours` calls */
};

enum {
    FILE_READ,
    FILE_WRITE,
    STDIO_HOOKS,
    MALLOC = STDIO_HOOKS,
    CALLOC,
    REALLOC,
    FREE,
    ALL_HOOKS
};

static struct hook hooks[ALL_HOOKS];
static bool reallocs_need_no_pin;

static long file_read(long stream, long buffer, long bytes)
{
    static const struct shape shape = SHAPE(OUT_BYTES(1, 2));

    return shape_call(&shape, hooks[FILE_READ].original, (long[CALL_ARGS]){stream, buffer, bytes});
}

static long file_write(long stream, long buffer, long bytes)
{
    static const struct shape shape = SHAPE(IN_BYTES(1, 2));

    return shape_call(&shape, hooks[FILE_WRITE].original, (long[CALL_ARGS]){stream, buffer, bytes});
}

/* libc allocates and frees with every signal blocked, in helper threads and as a thread ends. */
static void *call_allocator(int hook, size_t first, size_t second)
{
    uint64_t faults = MASK_FAULTS, before = 0;
    void *block;

    if (signals_installed())
        sys_certain(SYS_rt_sigprocmask, SIG_UNBLOCK, &faults, &before, sizeof(faults));
    block = ((void *(*)(size_t, size_t))hooks[hook].target)(first, second);
    if (before & faults)
        sys_certain(SYS_rt_sigprocmask, SIG_SETMASK, &before, NULL, sizeof(before));
    return block;
}

static void *pinned(void *block, size_t bytes)
{
    if (block && !thread_inside && hold_is_managed(block))
        vm_pin(block, bytes);
    return block;
}

static void *libc_malloc(size_t bytes)
{
    if (thread_inside)
        return plain_beside_next.malloc(bytes);
    return pinned(call_allocator(MALLOC, bytes, 0), bytes);
}

static void *libc_calloc(size_t count, size_t bytes)
{
    if (thread_inside)
        return plain_beside_next.calloc(count, bytes);
    return pinned(call_allocator(CALLOC, count, bytes), count * bytes);
}

static void *libc_realloc(void *block, size_t bytes)
{
    if (!block)
        return libc_malloc(bytes);
    if (plain_owns(block))
        return plain_beside_next.realloc(block, bytes);
    /* A line that getline grows is the program's data, and the kernel never sees it. */
    if (reallocs_need_no_pin)
        return call_allocator(REALLOC, (size_t)block, bytes);
    return pinned(call_allocator(REALLOC, (size_t)block, bytes), bytes);
}

static void libc_free(void *block)
{
    if (block && plain_owns(block))
        plain_beside_next.free(block);
    else if (block)
        call_allocator(FREE, (size_t)block, 0);
}

struct patch {
    uintptr_t inside; /* any address in the object */
    int hooks;        /* how many of them */
    unsigned done;    /* a bit for each */
};

static const Elf64_Phdr *find_segment(const struct dl_phdr_info *object, unsigned type,
                                      uintptr_t holding)
{
    for (const Elf64_Phdr *at = object->dlpi_phdr; at < object->dlpi_phdr + object->dlpi_phnum;
         at++)
        if (at->p_type == type &&
            (!holding || holding - object->dlpi_addr - at->p_vaddr < at->p_memsz))
            return at;
    return NULL;
}

static bool replace(const struct hook *hook, uintptr_t base, uintptr_t start, uintptr_t end)
{
    void **import = next_import(base, hook->name); /* if bound lazily, it has no value yet */
    bool found = false;

    for (void **slot = (void **)align_up(start, sizeof(*slot)); slot < (void **)end; slot++) {
        if (*slot == hook->original) {
            *slot = hook->ours;
            found = true;
        }
    }
    if (import)
        *import = hook->ours;
    return found;
}

/* The tables are among the data that the loader makes read-only once it has relocated it. */
static int patch_object(struct dl_phdr_info *object, size_t info_bytes, void *argument)
{
    struct patch *patch = argument;
    const Elf64_Phdr *tables = find_segment(object, PT_GNU_RELRO, 0);
    uintptr_t start, end, page;
    size_t sealed_bytes;

    (void)info_bytes;
    if (!tables || !find_segment(object, PT_LOAD, patch->inside))
        return 0;
    start = object->dlpi_addr + tables->p_vaddr;
    end = start + tables->p_memsz;
    page = align_down(start, sys_page_bytes());
    sealed_bytes = align_down(end, sys_page_bytes()) - page;
    if (sys(SYS_mprotect, page, sealed_bytes, PROT_READ | PROT_WRITE) < 0)
        return 1;
    for (int hook = 0; hook < patch->hooks; hook++)
        if (hooks[hook].original && replace(&hooks[hook], object->dlpi_addr, start, end))
            patch->done |= 1U << hook;
    sys(SYS_mprotect, page, sealed_bytes, PROT_READ);
    return 1;
}

static struct allocator find_overriding(void)
{
    return (struct allocator){.malloc = next_overriding("malloc"),
                              .calloc = next_overriding("calloc"),
                              .realloc = next_overriding("realloc"),
                              .free = next_overriding("free")};
}

static void describe_allocator_hooks(struct allocator found, struct allocator target)
{
    hooks[MALLOC] = (struct hook){"malloc", libc_malloc, found.malloc, target.malloc};
    hooks[CALLOC] = (struct hook){"calloc", libc_calloc, found.calloc, target.calloc};
    hooks[REALLOC] = (struct hook){"realloc", libc_realloc, found.realloc, target.realloc};
    hooks[FREE] = (struct hook){"free", libc_free, found.free, target.free};
}

__attribute__((constructor)) static void hook_into_libc(void)
{
    const unsigned stdio = 1U << FILE_READ | 1U << FILE_WRITE;
    struct patch libc = {.hooks = ALL_HOOKS};

    hooks[FILE_READ] = (struct hook){"_IO_file_read", file_read, NEXT(_IO_file_read), NULL};
    hooks[FILE_WRITE] = (struct hook){"_IO_file_write", file_write, NEXT(_IO_file_write), NULL};
    if (vm_manages_heap())
        route_need();
    if (vm_manages_heap() && next_overriding("malloc")) {
        describe_allocator_hooks(find_overriding(), find_overriding());
        dl_iterate_phdr(patch_object, &(struct patch){_r_debug.r_ldbase, ALL_HOOKS, 0});
    } else if (vm_manages_heap() && !route.next_is_glibc) {
        describe_allocator_hooks(
            (struct allocator){
                .malloc = malloc, .calloc = calloc, .realloc = realloc, .free = free},
            shared_allocator_for_libc());
        reallocs_need_no_pin = hooks[REALLOC].target != realloc;
    }
    libc.inside = (uintptr_t)hooks[FILE_READ].original;
    dl_iterate_phdr(patch_object, &libc);
    if ((libc.done & stdio) != stdio)
        runtime_note_unseen_io("the stdio of this C library");
}
