/* A block starts a granule, which has OWNER_LARGE. The record of its first page holds its size. */
#include "heap/large.h"

#include <sys/mman.h>

#include "heap/owner.h"
#include "heap/page_table.h"
#include "os/sys.h"
#include "vm/remap.h"
#include "vm/vm.h"

static struct page_table sizes;
static atomic_size_t total_blocks, total_bytes;

static size_t *size_of(const void *block)
{
    return page_table_find(&sizes, block, sizeof(size_t));
}

size_t large_block_bytes(const void *block)
{
    return *size_of(block);
}

static void set_size(void *block, size_t bytes)
{
    total_bytes += bytes - *size_of(block);
    *size_of(block) = bytes;
}

void *large_allocate(size_t bytes, size_t alignment)
{
    size_t whole_bytes = align_up(bytes, sys_page_bytes());
    long start =
        vm_map_aligned(whole_bytes, max_u64(alignment, OWNER_GRANULE_BYTES), DEFAULT_DOMAIN);
    void *block = (void *)start;

    if (sys_failed(start))
        return NULL;
    if (!page_table_make(&sizes, block, sizeof(size_t)) ||
        !owner_claim(block, OWNER_GRANULE_BYTES, OWNER_LARGE)) {
        vm_unmap(block, whole_bytes);
        return NULL;
    }
    total_blocks++;
    set_size(block, whole_bytes);
    return block;
}

/* Before the mapping goes, since its address may be reused at once. */
static void disown(void *block)
{
    total_blocks--;
    set_size(block, 0);
    owner_release(block, OWNER_GRANULE_BYTES);
}

void large_free(void *block)
{
    size_t bytes = large_block_bytes(block);

    disown(block);
    vm_unmap(block, bytes);
}

void *large_resize(void *block, size_t bytes)
{
    size_t old_bytes = large_block_bytes(block);
    size_t whole_bytes = align_up(bytes, sys_page_bytes());
    void *moved;

    if (whole_bytes < LARGE_BLOCK_BYTES)
        return NULL;
    if (!sys_failed(vm_remap(block, old_bytes, whole_bytes, 0, NULL))) {
        set_size(block, whole_bytes);
        return block;
    }
    moved = whole_bytes > old_bytes ? large_allocate(bytes, 1) : NULL;
    if (!moved)
        return NULL;
    disown(block);
    if (!sys_failed(vm_remap(block, old_bytes, old_bytes, MREMAP_MAYMOVE | MREMAP_FIXED, moved)))
        return moved;
    total_blocks++;
    set_size(block, old_bytes);
    owner_claim(block, OWNER_GRANULE_BYTES, OWNER_LARGE);
    /* The failed call may have unmapped its target, which another thread may have been given. */
    whole_bytes = large_block_bytes(moved);
    disown(moved);
    vm_unmap((char *)moved + old_bytes, whole_bytes - old_bytes);
    return NULL;
}

void large_totals(size_t *blocks, size_t *bytes)
{
    *blocks = total_blocks;
    *bytes = total_bytes;
}
