/* The stores use neither the program's malloc nor the program's copy of a codec's library. */
#include <libdeflate.h>
#include <stdlib.h>

#include "os/mem.h"
#include "pages.h"
#include "store/pool.h"

static size_t libc_allocations, own_allocations;

/* The linker sends every call in this program's own code here, the codecs' included. */
void *real_malloc(size_t bytes) __asm__("__real_malloc");
void *real_calloc(size_t count, size_t bytes) __asm__("__real_calloc");
void *counted_malloc(size_t bytes) __asm__("__wrap_malloc");
void *counted_calloc(size_t count, size_t bytes) __asm__("__wrap_calloc");

void *counted_malloc(size_t bytes)
{
    libc_allocations++;
    return real_malloc(bytes);
}

void *counted_calloc(size_t count, size_t bytes)
{
    libc_allocations++;
    return real_calloc(count, bytes);
}

static void *own_malloc(size_t bytes)
{
    own_allocations++;
    return real_malloc(bytes);
}

static void use_every_codec(void)
{
    const struct codec *codec;

    for (unsigned i = 0; (codec = codec_at(i)); i++) {
        struct store *store = create_store(codec, &pool_zsmalloc);
        uint64_t handle;

        put_records(store, 1, 0, &handle);
        assert_records(store, 1, 0, handle);
        store_destroy(store);
    }
}

static void nothing_calls_malloc(void **state)
{
    (void)state;
    libc_allocations = 0;
    use_every_codec();
    assert_int_equal(libc_allocations, 0);
    store_adopt(train_on(1));
    assert_int_equal(libc_allocations, 1); /* the test's own, for the samples */
    libc_allocations = 0;
    use_every_codec();
    assert_int_equal(libc_allocations, 0);
}

static void the_program_keeps_its_deflate_allocator(void **state)
{
    (void)state;
    libdeflate_set_memory_allocator(own_malloc, free);
    use_every_codec();
    assert_int_equal(own_allocations, 0);
    libdeflate_free_compressor(libdeflate_alloc_compressor(1));
    assert_int_equal(own_allocations, 1);
}

static void a_destroyed_store_leaves_nothing(void **state)
{
    size_t before_bytes;

    (void)state;
    use_every_codec();
    before_bytes = mem_metadata_bytes();
    use_every_codec();
    assert_int_equal(mem_metadata_bytes(), before_bytes);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(the_program_keeps_its_deflate_allocator),
        cmocka_unit_test(nothing_calls_malloc),
        cmocka_unit_test(a_destroyed_store_leaves_nothing),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
