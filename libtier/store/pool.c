#include "store/pool.h"

#include <errno.h>

#include "os/mem.h"
#include "os/sys.h"

static const struct pool_type *const types[] = {&pool_zbud, &pool_z3fold, &pool_zsmalloc};

const struct pool_type *pool_type_at(unsigned index)
{
    return index < ARRAY_SIZE(types) ? types[index] : NULL;
}

const char *pool_type_name(const struct pool_type *type)
{
    return type->name;
}

size_t pool_max_object_bytes(const struct pool_type *type)
{
    return sys_page_bytes() / 8 * type->max_object_eighths;
}

struct pool *pool_create(const struct pool_type *type, uint64_t nodes, uint64_t limit_bytes)
{
    struct pool *pool = mem_alloc(type->pool_bytes);

    if (!pool)
        return NULL;
    pool->type = type;
    pool->arena.span_bytes = type->span_pages * sys_page_bytes();
    pool->arena.descriptor_bytes = type->descriptor_bytes;
    pool->arena.nodes = nodes;
    pool->arena.limit_bytes = limit_bytes;
    return pool;
}

void pool_destroy(struct pool *pool)
{
    arena_destroy(&pool->arena);
    mem_free(pool, pool->type->pool_bytes);
}

int64_t pool_alloc(struct pool *pool, size_t bytes)
{
    int64_t offset = pool->type->place(pool, bytes);

    if (offset < 0 || arena_occupy(&pool->arena, (uint64_t)offset, bytes))
        return offset;
    pool->type->remove(pool, (uint64_t)offset, bytes);
    return -ENOSPC;
}

void pool_free(struct pool *pool, uint64_t offset, size_t bytes)
{
    arena_vacate(&pool->arena, offset, bytes);
    pool->type->remove(pool, offset, bytes);
}
