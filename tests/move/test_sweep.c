/* Which of the pages that a sweep brings in are only passing. */
#include "move/sweep.h"
#include "space/directory.h"
#include "support/fixture.h"

#define BYTES (16 * MIB)
#define OBJECTS 16

/* The background thread's passes are kept out, so that one sweep lasts for the whole test. */
void allow(struct domain *domain, uint64_t usual_misses) __asm__("__real_sweep_allow");
void allow_nothing(struct domain *domain, uint64_t usual_misses) __asm__("__wrap_sweep_allow");
uint64_t end_no_epoch(struct domain *domain, uint64_t *returned) __asm__("__wrap_sweep_end_epoch");

void allow_nothing(struct domain *domain, uint64_t usual_misses)
{
    (void)domain;
    (void)usual_misses;
}

uint64_t end_no_epoch(struct domain *domain, uint64_t *returned)
{
    (void)domain;
    *returned = 0;
    return 0;
}

static bool is_passing(uintptr_t addr)
{
    struct chunk *chunk = chunk_find(addr);
    bool passing;

    lock_acquire(&chunk->lock);
    passing = sweep_is_passing(chunk, page_index(addr));
    lock_release(&chunk->lock);
    return passing;
}

/* Misses at each object of the page in turn. Returns after how many the page was still passing. */
static unsigned misses_that_pass(const char *page)
{
    unsigned object = 0;

    for (; object < OBJECTS; object++) {
        make_cold(page, page_bytes());
        (void)*(const volatile char *)(page + object * page_bytes() / OBJECTS);
        if (!is_passing((uintptr_t)page))
            break;
    }
    return object;
}

static void a_page_that_misses_more_often_than_the_others_stays(void **state)
{
    const size_t pages = BYTES / page_bytes();
    char *memory;

    (void)state;
    configure("ram,lz4/zsmalloc");
    memory = map_text(BYTES, 1);
    make_cold(memory, BYTES);
    allow(chunk_find((uintptr_t)memory)->domain, 1);
    (void)*(volatile char *)(memory + BYTES / 2);

    /* The sweep has reached no other page yet, so this one is like a hash table's. */
    assert_in_range(misses_that_pass(memory), 1, 3);

    /* Later on, as many misses are what each page of a scattered sweep takes. */
    for (size_t at = 1; at < pages; at++)
        (void)*(volatile char *)(memory + at * 101 % pages * page_bytes() + 64);
    assert_in_range(misses_that_pass(memory + BYTES / 4), OBJECTS / 2, OBJECTS);
    assert_int_equal(tier_unmap(memory, BYTES), 0);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_page_that_misses_more_often_than_the_others_stays),
    };

    require_engine();
    return cmocka_run_group_tests(tests, NULL, NULL);
}
