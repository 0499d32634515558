#include "control/counters.h"

#include <errno.h>
#include <string.h>

#include "support/cold.h"

#define FIRST_NUMBER offsetof(struct status, page_bytes)
#define END_OF_NUMBERS offsetof(struct status, tier_count)

/* Every number differs and is as long as can be. Does not use the table. */
static struct status fullest(void)
{
    struct status status = {.engine = "uffd", .policy = "amp", .choice = "lfu", .state = "on"};
    uint64_t next = UINT64_MAX;

    for (size_t at = FIRST_NUMBER; at < END_OF_NUMBERS; at += sizeof(next), next--)
        memcpy((char *)&status + at, &next, sizeof(next));
    for (; status.tier_count < MAX_TIERS; next -= 3) {
        struct status_tier *tier = &status.tiers[status.tier_count++];

        *tier = (struct status_tier){.pages = next, .bytes = next - 1, .faults = next - 2};
        memset(tier->name, 'n', TIER_NAME_BYTES - 1);
    }
    return status;
}

static void names(void **state)
{
    static const char *const unknown[] = {"",
                                          "engine",
                                          "tiers.3.pages",
                                          "tiers..pages",
                                          "tiers.-1.pages",
                                          "tiers.4294967296.pages",
                                          "tiers.0.name",
                                          "tiers.0",
                                          "pages"};
    struct status status = fullest();
    uint64_t value;

    (void)state;
    status.tier_count = 3;
    assert_int_equal(status_counter(&status, "tx_aborts", &value), 0);
    assert_int_equal(value, status.tx_aborts);
    assert_int_equal(status_counter(&status, "tiers.2.faults", &value), 0);
    assert_int_equal(value, status.tiers[2].faults);
    for (size_t i = 0; i < ARRAY_SIZE(unknown); i++)
        assert_int_equal(status_counter(&status, unknown[i], &value), -EINVAL);
}

/* Fails when struct status gains a number that the table lacks. */
static void every_field_crosses_the_socket(void **state)
{
    char buffer[STATUS_TEXT_BYTES];
    struct text text = text_over(buffer, sizeof(buffer));
    struct status sent = fullest();
    struct status got;

    (void)state;
    text_add(&text, "from_a_later_version 7\n");
    status_encode(&sent, &text);
    status_decode(buffer, &got);
    assert_memory_equal((char *)&got + FIRST_NUMBER, (char *)&sent + FIRST_NUMBER,
                        END_OF_NUMBERS - FIRST_NUMBER);
    assert_int_equal(got.tier_count, MAX_TIERS);
    assert_memory_equal(got.tiers, sent.tiers, sizeof(sent.tiers));
    assert_string_equal(got.choice, "lfu");
}

static void figures(void **state)
{
    (void)state;
    assert_string_equal(figure_bytes(1023).text, "1023 B");
    assert_string_equal(figure_bytes(1536 * MIB).text, "1.5 GiB");
    assert_string_equal(figure_bytes(UINT64_MAX).text, "16.0 EiB");
    assert_string_equal(figure_time(12345).text, "12.3 us");
    assert_string_equal(figure_time(90 * NS_PER_S).text, "1.5 min");
    assert_string_equal(figure_percent(2, 3).text, "66.7%");
    assert_string_equal(figure_percent(0, 0).text, "-");
    assert_string_equal(figure_ratio(7, 2).text, "3.5x");
}

int main(void)
{
    const struct CMUnitTest tests[] = {cmocka_unit_test(names),
                                       cmocka_unit_test(every_field_crosses_the_socket),
                                       cmocka_unit_test(figures)};

    return cmocka_run_group_tests(tests, NULL, NULL);
}
