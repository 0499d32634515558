/* What every pool must do, and then what sets each apart. */
#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>

#include "pages.h"
#include "store/pool.h"

/* Enough to reach the second extent. */
#define OBJECTS 6000

struct object {
    uint64_t offset, seed;
    size_t bytes; /* 0 when absent */
};

static const struct pool_type *type;
static struct pool *pool;
static struct object objects[OBJECTS];
static uint64_t randomness;

static int set_up(void **state)
{
    (void)state;
    memset(objects, 0, sizeof(objects));
    randomness = 1;
    pool = pool_create(type, 0, 0);
    return pool ? 0 : -1;
}

static int tear_down(void **state)
{
    (void)state;
    pool_destroy(pool);
    return 0;
}

static size_t any_size(void)
{
    return 1 + next_random(&randomness) % pool_max_object_bytes(type);
}

static bool try_add(struct object *object, size_t bytes)
{
    int64_t offset = pool_alloc(pool, bytes);

    if (offset < 0) {
        assert_int_equal(offset, -ENOSPC);
        return false;
    }
    *object = (struct object){(uint64_t)offset, next_random(&randomness), bytes};
    fill_random(arena_address(&pool->arena, object->offset), bytes, object->seed);
    return true;
}

static void add(struct object *object, size_t bytes)
{
    assert_true(try_add(object, bytes));
}

static void check(const struct object *object)
{
    char expected[MAX_PAGE_BYTES];

    fill_random(expected, object->bytes, object->seed);
    assert_true(memcmp(arena_address(&pool->arena, object->offset), expected, object->bytes) == 0);
}

static void drop(struct object *object)
{
    if (!object->bytes)
        return;
    check(object);
    pool_free(pool, object->offset, object->bytes);
    object->bytes = 0;
}

static void relocate(struct object *object)
{
    struct object moved;

    if (object->bytes && type->is_misplaced(pool, object->offset) &&
        try_add(&moved, object->bytes)) {
        drop(object);
        *object = moved;
    }
}

static size_t frame_bytes(void)
{
    assert_int_equal(pool->arena.resident_bytes, arena_frame_bytes(&pool->arena));
    return pool->arena.resident_bytes;
}

static void drop_all(void)
{
    for (size_t i = 0; i < OBJECTS; i++)
        drop(&objects[i]);
    assert_in_range(frame_bytes(), 0, ARENA_IDLE_PAGES * sys_page_bytes());
    arena_trim(&pool->arena);
    assert_int_equal(frame_bytes(), 0);
}

static void holds_every_size_and_returns_every_page(void **state)
{
    size_t slots_bytes = 0;

    (void)state;
    for (size_t i = 0; i < OBJECTS; i++) {
        size_t bytes = 1 + i % pool_max_object_bytes(type);

        add(&objects[i], bytes);
        assert_in_range(type->slot_bytes(bytes), bytes, type->cost_bytes(bytes));
        slots_bytes += bytes;
    }
    assert_true(frame_bytes() >= slots_bytes);
    drop_all();
}

static void holds_many_tiny_objects(void **state)
{
    (void)state;
    for (size_t i = 0; i < OBJECTS; i++)
        add(&objects[i], 1);
    drop_all();
}

static void reuses_holes(void **state)
{
    size_t full_bytes;

    (void)state;
    for (size_t i = 0; i < OBJECTS; i++)
        add(&objects[i], sys_page_bytes() / 4);
    full_bytes = frame_bytes();
    for (size_t i = 0; i < OBJECTS; i += 2)
        drop(&objects[i]);
    for (size_t i = 0; i < OBJECTS; i += 2)
        add(&objects[i], sys_page_bytes() / 4);
    arena_trim(&pool->arena);
    assert_in_range(frame_bytes(), 1, full_bytes + sys_page_bytes());
    drop_all();
}

static void keeps_to_its_limit(void **state)
{
    size_t count = 0;

    (void)state;
    pool->arena.limit_bytes = 100 * sys_page_bytes();
    while (try_add(&objects[count], sys_page_bytes() / 2))
        count++;
    assert_int_equal(count, 200);
    assert_int_equal(frame_bytes(), pool->arena.limit_bytes);

    /* Pages that wait to be discarded must make way, also for objects of another size. */
    for (size_t i = 0; i < 4; i++)
        drop(&objects[i]);
    add(&objects[0], pool_max_object_bytes(type));
    assert_in_range(frame_bytes(), 1, pool->arena.limit_bytes);
    drop_all();
}

static void counts_frames_that_the_kernel_keeps(void **state)
{
    (void)state;
    add(&objects[0], 100);
    if (mlock(arena_address(&pool->arena, objects[0].offset), 100) != 0)
        skip();
    drop(&objects[0]);
    arena_trim(&pool->arena);
    frame_bytes();
}

static void random_step(bool growing)
{
    struct object *object = &objects[next_random(&randomness) % OBJECTS];
    uint64_t dice = next_random(&randomness) % 1000;

    if (dice < 600) {
        drop(object);
        if (dice < (growing ? 550 : 100))
            try_add(object, dice % 2 ? any_size() : 1 + any_size() % 200);
    } else if (dice == 600) {
        arena_trim(&pool->arena);
        assert_int_equal(frame_bytes(), pool->arena.used_bytes);
    } else if (type->compact_begin) {
        if (dice == 601)
            type->compact_begin(pool);
        else if (dice == 602)
            type->compact_end(pool);
        else
            relocate(object);
    }
}

static void survives_random_operations(void **state)
{
    (void)state;
    for (uint64_t seed = 1; seed <= 4; seed++) {
        randomness = seed;
        pool->arena.limit_bytes = seed % 2 ? 0 : 2 * MIB;
        for (unsigned step = 0; step < 80000; step++) {
            random_step(step / 20000 % 2 == 0);
            if (pool->arena.limit_bytes)
                assert_true(pool->arena.resident_bytes <= pool->arena.limit_bytes);
        }
        drop_all();
    }
}

static void compacts_if_it_says_so(void **state)
{
    size_t before_bytes;

    (void)state;
    if (!type->compact_begin) {
        assert_true(!type->is_misplaced && !type->compact_end && type != &pool_zsmalloc);
        return;
    }
    for (size_t i = 0; i < OBJECTS; i++)
        add(&objects[i], any_size());
    assert_false(type->compact_begin(pool));
    for (size_t i = 0; i < OBJECTS; i++)
        if (next_random(&randomness) % 4)
            drop(&objects[i]);
    arena_trim(&pool->arena);
    before_bytes = frame_bytes();

    assert_true(type->compact_begin(pool)); /* abandoned, as in a forked child */
    assert_true(type->compact_begin(pool));
    for (size_t i = 0; i < OBJECTS; i++)
        relocate(&objects[i]);
    type->compact_end(pool);
    arena_trim(&pool->arena);
    assert_true(frame_bytes() < before_bytes);
    assert_false(type->compact_begin(pool));

    /* The result is as tight as a pool that never had the other objects. */
    before_bytes = frame_bytes();
    pool_destroy(pool);
    pool = pool_create(type, 0, 0);
    for (size_t i = 0; i < OBJECTS; i++)
        if (objects[i].bytes)
            add(&objects[i], objects[i].bytes);
    assert_int_equal(frame_bytes(), before_bytes);
}

static void packs_as_densely_as_it_claims(void **state)
{
    size_t bytes = sys_page_bytes() / 8;
    size_t per_page = type == &pool_zbud ? 2 : type == &pool_z3fold ? 3 : 8;

    (void)state;
    for (size_t i = 0; i < OBJECTS; i++)
        add(&objects[i], bytes);
    assert_int_equal(frame_bytes(), OBJECTS / per_page * sys_page_bytes());
    assert_int_equal(type->cost_bytes(bytes), sys_page_bytes() / per_page);
}

#define POOL_TEST(name) cmocka_unit_test_setup_teardown(name, set_up, tear_down)

int main(void)
{
    const struct CMUnitTest tests[] = {
        POOL_TEST(holds_every_size_and_returns_every_page),
        POOL_TEST(holds_many_tiny_objects),
        POOL_TEST(reuses_holes),
        POOL_TEST(keeps_to_its_limit),
        POOL_TEST(counts_frames_that_the_kernel_keeps),
        POOL_TEST(survives_random_operations),
        POOL_TEST(compacts_if_it_says_so),
        POOL_TEST(packs_as_densely_as_it_claims),
    };
    int failures = 0;

    for (unsigned i = 0; (type = pool_type_at(i)); i++)
        failures += cmocka_run_group_tests_name(type->name, tests, NULL, NULL);
    return failures != 0;
}
