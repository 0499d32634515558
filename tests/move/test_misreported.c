/* UFFDIO_MOVE may move a page and yet fail with EEXIST. Here it does so all the time. */
#include <errno.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>

#include "engine/userfault.h"
#include "support/fixture.h"

#define BYTES (2 * MIB)

static atomic_uint period, calls, misreports;

int real_move(char *to, char *from, size_t bytes,
              size_t *done_bytes) __asm__("__real_userfault_move");
int move(char *to, char *from, size_t bytes, size_t *done_bytes) __asm__("__wrap_userfault_move");

int move(char *to, char *from, size_t bytes, size_t *done_bytes)
{
    size_t moved_bytes = *done_bytes;
    unsigned every = period;

    if (!every || moved_bytes == bytes || ++calls % every ||
        real_move(to, from, moved_bytes + page_bytes(), &moved_bytes) < 0)
        return real_move(to, from, bytes, done_bytes);
    misreports++;
    return -EEXIST;
}

static void no_page_is_lost(void **state)
{
    static const int route[] = {SLOW, 0, SLOW, 0, LZ4};
    char *memory;

    (void)state;
    configure(TWO_RAM_TIERS);
    memory = map_text(BYTES, 1);
    make_cold(memory, BYTES);
    if (!userfault_can_move()) {
        puts("skipped: no UFFDIO_MOVE here");
        exit(EXIT_SKIP);
    }
    /* With different periods it falls on frames that leave, and on those that come in. */
    for (period = 2; period <= 5; period++) {
        fill_text(memory, BYTES, period);
        for (size_t at = 0; at < ARRAY_SIZE(route); at++) {
            assert_int_equal(tier_move(memory, BYTES, route[at]), 0);
            assert_int_equal(resident_pages(memory, BYTES),
                             route[at] == LZ4 ? 0 : BYTES / page_bytes());
            assert_true(is_text(memory, BYTES, period));
        }
    }
    period = 0;
    assert_true(misreports > 0);
    assert_int_equal(tier_unmap(memory, BYTES), 0);
}

int main(void)
{
    const struct CMUnitTest tests[] = {cmocka_unit_test(no_page_is_lost)};

    require_engine();
    return cmocka_run_group_tests(tests, NULL, NULL);
}
