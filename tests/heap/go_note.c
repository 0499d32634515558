/* A program that carries the note of Go's linker is tiered only by an engine that needs no libc. */
#include <elf.h>

#include <tier.h>

#include "support/cold.h"

#define BYTES ((size_t)1 << 20)
#define NOTE_BUILD_ID 4

__attribute__((section(".note.go.buildid"), used, aligned(4))) static const struct {
    Elf64_Nhdr header;
    char vendor[4], id[4];
} note = {{sizeof(note.vendor), sizeof(note.id), NOTE_BUILD_ID}, "Go", "id"};

static void only_uffd_evicts(void **state)
{
    char *block = tier_malloc(BYTES);

    (void)state;
    fill_text(block, BYTES, 1);
    tier_move(block, BYTES, last_tier());
    assert_int_equal(resident_pages(block, BYTES), engine_is("uffd") ? 0 : BYTES / page_bytes());
    assert_true(is_text(block, BYTES, 1));
}

int main(void)
{
    const struct CMUnitTest tests[] = {cmocka_unit_test(only_uffd_evicts)};

    require_engine();
    return cmocka_run_group_tests(tests, NULL, NULL);
}
