/* Domains keep their blocks, budgets and counters apart. */
#include <errno.h>
#include <stdio.h>
#include <time.h>

#include <tier.h>

#include "support/cold.h"

#define BYTES ((size_t)1 << 20)
#define BLOCKS 500
#define PATIENCE_S 30

static uint64_t stored_pages(struct tier_domain *domain)
{
    uint64_t pages = 0;
    char name[32];

    snprintf(name, sizeof(name), "tiers.%d.pages", last_tier());
    assert_int_equal(domain ? tier_domain_stat(domain, name, &pages) : tier_stat(name, &pages), 0);
    return pages;
}

static void assert_counted_in(struct tier_domain *domain, char *block)
{
    uint64_t own_pages = stored_pages(domain), default_pages = stored_pages(NULL);

    fill_text(block, BYTES, 1);
    make_cold(block, BYTES);
    assert_true(stored_pages(domain) >= own_pages + BYTES / page_bytes());
    assert_int_equal(stored_pages(NULL), default_pages);
}

static void memory_is_counted_in_its_domain(void **state)
{
    struct tier_domain *domain = tier_domain_create("counted");
    char *mapped = tier_domain_map(domain, BYTES);

    (void)state;
    assert_counted_in(domain, tier_domain_malloc(domain, BYTES));
    assert_counted_in(domain, tier_realloc(tier_domain_malloc(domain, 1), BYTES));
    assert_counted_in(domain, mapped);
    assert_true(is_text(mapped, BYTES, 1));
    assert_int_equal(tier_unmap(mapped, BYTES), 0);
    assert_int_equal(tier_domain_destroy(domain), 0);
}

/* Blocks that had leaked through a cache would be unmapped with the domain. */
static void a_freed_block_never_serves_another_domain(void **state)
{
    struct tier_domain *doomed = tier_domain_create("doomed"), *other = tier_domain_create("other");
    char *kept[BLOCKS];

    (void)state;
    for (size_t index = 0; index < BLOCKS; index++) {
        size_t bytes = 16 + 24 * index;

        tier_free(tier_realloc(tier_domain_malloc(doomed, bytes / 2), bytes));
        kept[index] = index % 2 ? tier_malloc(bytes) : tier_domain_malloc(other, bytes);
        fill_text(kept[index], bytes, index);
    }
    assert_int_equal(tier_domain_destroy(doomed), 0);
    for (size_t index = 0; index < BLOCKS; index++) {
        assert_true(is_text(kept[index], 16 + 24 * index, index));
        tier_free(kept[index]);
    }
    assert_int_equal(tier_domain_destroy(other), 0);
}

static void destroying_releases_everything(void **state)
{
    (void)state;
    for (int round = 0; round < 200; round++) {
        struct tier_domain *domain = tier_domain_create("brief");
        char *block = tier_domain_malloc(domain, 65536), *mapped = tier_domain_map(domain, 65536);

        assert_true(block && mapped);
        assert_int_equal(stored_pages(domain), 0);
        fill_text(block, 65536, 1);
        make_cold(block, 65536);
        assert_int_equal(tier_domain_destroy(domain), 0);
        assert_int_equal(tier_where(block), -EINVAL);
        assert_int_equal(tier_where(mapped), -EINVAL);
    }
}

static void a_budget_binds_only_its_domain(void **state)
{
    struct tier_domain *domain = tier_domain_create("capped");
    char *spared = tier_malloc(16 * BYTES), *capped;
    time_t deadline = time(NULL) + PATIENCE_S;

    (void)state;
    assert_int_equal(tier_domain_set(domain, "fast", "4M"), 0);
    fill_text(spared, 16 * BYTES, 1);
    capped = tier_domain_malloc(domain, 16 * BYTES);
    fill_text(capped, 16 * BYTES, 2);
    while (resident_pages(capped, 16 * BYTES) * page_bytes() > 4 * BYTES) {
        assert_true(time(NULL) < deadline);
        nanosleep(&(struct timespec){.tv_nsec = 10000000}, NULL);
    }
    assert_int_equal(resident_pages(spared, 16 * BYTES) * page_bytes(), 16 * BYTES);
    assert_true(is_text(capped, 16 * BYTES, 2));
    tier_free(spared);
    assert_int_equal(tier_domain_destroy(domain), 0);
}

static void bad_arguments_are_refused(void **state)
{
    struct tier_domain *domain = tier_domain_create("strict");
    uint64_t value;

    (void)state;
    assert_null(tier_domain_create(NULL));
    assert_int_equal(errno, EINVAL);
    assert_int_equal(tier_domain_set(domain, "fast", "plenty"), -EINVAL);
    assert_int_equal(tier_domain_set(domain, "fast", NULL), -EINVAL);
    assert_int_equal(tier_domain_set(domain, "interval", "1s"), -EINVAL);
    assert_int_equal(tier_domain_stat(domain, "nothing", &value), -EINVAL);
    assert_null(tier_domain_malloc(domain, SIZE_MAX));
    assert_int_equal(errno, ENOMEM);
    assert_null(tier_domain_map(domain, 0));
    assert_int_equal(tier_domain_destroy(domain), 0);
    assert_int_equal(tier_domain_destroy(domain), -EINVAL);
    assert_int_equal(tier_domain_destroy(NULL), -EINVAL);
    assert_null(tier_domain_malloc(domain, 1));
    assert_int_equal(errno, EINVAL);
}

static void running_out_of_domains_is_an_error(void **state)
{
    struct tier_domain *domains[BLOCKS];
    size_t count = 0;

    (void)state;
    while ((domains[count] = tier_domain_create("one of many")))
        assert_true(++count < BLOCKS);
    assert_true(count > 1);
    while (count)
        assert_int_equal(tier_domain_destroy(domains[--count]), 0);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(memory_is_counted_in_its_domain),
        cmocka_unit_test(a_freed_block_never_serves_another_domain),
        cmocka_unit_test(destroying_releases_everything),
        cmocka_unit_test(a_budget_binds_only_its_domain),
        cmocka_unit_test(bad_arguments_are_refused),
        cmocka_unit_test(running_out_of_domains_is_an_error),
    };

    require_engine();
    return cmocka_run_group_tests(tests, NULL, NULL);
}
