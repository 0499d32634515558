/* The table of mappings, against a model that has one entry for each page. */
#include <stdlib.h>

#include "space/mapping.h"
#include "support/cold.h"

#define PAGES 200
#define UNIT 4096
#define STEPS 20000

static struct {
    bool managed;
    uint16_t flags, domain;
} model[PAGES];

static unsigned draw(unsigned below)
{
    static unsigned seed = 1;

    return (unsigned)rand_r(&seed) % below;
}

static uintptr_t address(unsigned page)
{
    return (page + 1UL) * UNIT;
}

static void change(unsigned first, unsigned end)
{
    unsigned kind = draw(3);
    uint16_t set = draw(2) ? MAPPING_LOCKED : MAPPING_HOT;
    uint16_t clear = draw(2) ? MAPPING_LOCKED : 0;
    uint16_t domain = (uint16_t)draw(2);

    assert_true(mappings_reserve(2));
    if (kind == 2)
        mappings_flag(address(first), address(end), set, clear);
    else
        mappings_remove(address(first), address(end));
    if (kind == 1)
        mappings_add((struct mapping){address(first), address(end), set, domain});
    for (unsigned page = first; page < end; page++) {
        model[page].flags = kind == 2 ? (model[page].flags & ~clear) | set : set;
        model[page].domain = kind == 2 ? model[page].domain : domain;
        model[page].managed = kind == 2 ? model[page].managed : kind == 1;
    }
}

static void compare(void)
{
    struct mapping before = {0};
    size_t tierable_bytes = 0;

    for (unsigned page = 0; page < PAGES; page++) {
        struct mapping found = {0};

        assert_int_equal(mappings_contain(address(page) + 1), model[page].managed);
        assert_int_equal(mappings_next(address(page), address(page + 1), &found),
                         model[page].managed);
        if (!model[page].managed)
            continue;
        assert_int_equal(found.flags, model[page].flags);
        assert_int_equal(found.domain, model[page].domain);
        tierable_bytes += mapping_is_tierable(&found) ? UNIT : 0;
    }
    assert_int_equal(mappings_tierable_bytes(), tierable_bytes);
    for_each_mapping (mapping, 0, address(PAGES)) {
        assert_false(before.end == mapping.start && before.flags == mapping.flags &&
                     before.domain == mapping.domain);
        before = mapping;
    }
}

static void random_changes_match_the_model(void **state)
{
    (void)state;
    for (unsigned step = 0; step < STEPS; step++) {
        unsigned first = draw(PAGES);
        unsigned end = (unsigned)min_u64(first + 1 + draw(draw(8) ? 4 : PAGES), PAGES);
        bool covered = true;

        for (unsigned page = first; page < end; page++)
            covered = covered && model[page].managed;
        assert_int_equal(mappings_cover(address(first), address(end)), covered);
        change(first, end);
        compare();
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {cmocka_unit_test(random_changes_match_the_model)};

    return cmocka_run_group_tests(tests, NULL, NULL);
}
