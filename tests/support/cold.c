#include "cold.h"

#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <tier.h>

#define WORD_BYTES 8

size_t page_bytes(void)
{
    return (size_t)sysconf(_SC_PAGESIZE);
}

/* The word at `index` of the seed's text. */
static const char *word_at(size_t index, uint64_t seed)
{
    static const char words[] = "memory  tiered  page    shadow  cold    warm    hot     node    "
                                "frame   fault   evict   promote policy  budget  region  chunk   ";
    uint64_t mix = (seed + 1) * UINT64_C(0x9e3779b97f4a7c15) + index;

    mix = (mix ^ (mix >> 31)) * UINT64_C(0xbf58476d1ce4e5b9);
    mix = (mix ^ (mix >> 29)) * UINT64_C(0x94d049bb133111eb);
    return words + (mix >> 60) * WORD_BYTES;
}

static size_t word_length(size_t offset, size_t bytes)
{
    return bytes - offset < WORD_BYTES ? bytes - offset : WORD_BYTES;
}

void fill_text(void *buffer, size_t bytes, uint64_t seed)
{
    for (size_t at = 0; at < bytes; at += WORD_BYTES)
        memcpy((char *)buffer + at, word_at(at / WORD_BYTES, seed), word_length(at, bytes));
}

bool is_text(const void *buffer, size_t bytes, uint64_t seed)
{
    for (size_t at = 0; at < bytes; at += WORD_BYTES)
        if (memcmp((const char *)buffer + at, word_at(at / WORD_BYTES, seed),
                   word_length(at, bytes)) != 0)
            return false;
    return true;
}

size_t resident_pages(const void *start, size_t bytes)
{
    uintptr_t end = (uintptr_t)start + bytes;
    unsigned char present[512];
    size_t count = 0;

    for (uintptr_t at = (uintptr_t)start & ~(page_bytes() - 1); at < end;) {
        size_t pages = (end - at + page_bytes() - 1) / page_bytes();

        if (pages > sizeof(present))
            pages = sizeof(present);
        assert_int_equal(mincore((void *)at, pages * page_bytes(), present), 0);
        for (size_t page = 0; page < pages; page++)
            count += present[page] & 1;
        at += pages * page_bytes();
    }
    return count;
}

size_t rss_bytes(void)
{
    char text[128] = "";
    int fd = open("/proc/self/statm", O_RDONLY | O_CLOEXEC);
    const char *second;

    assert_true(read(fd, text, sizeof(text) - 1) > 0);
    close(fd);
    second = strchr(text, ' ');
    return second ? strtoul(second, NULL, 10) * page_bytes() : 0;
}

uint64_t counter(const char *name)
{
    uint64_t value = 0;

    assert_int_equal(tier_stat(name, &value), 0);
    return value;
}

int last_tier(void)
{
    for (int tier = 1;; tier++) {
        char name[32];
        uint64_t value;

        snprintf(name, sizeof(name), "tiers.%d.pages", tier);
        if (tier_stat(name, &value) != 0)
            return tier - 1;
    }
}

void make_cold(const void *start, size_t bytes)
{
    assert_int_equal(tier_move((void *)start, bytes, last_tier()), 0);
    assert_int_equal(resident_pages(start, bytes), 0);
}

bool engine_is(const char *name)
{
    const char *engine = getenv("TIER_ENGINE");

    return engine && strcmp(engine, name) == 0;
}

void require_engine(void)
{
    long fd;

    if (!engine_is("uffd"))
        return;
    fd = syscall(SYS_userfaultfd, O_CLOEXEC);
    if (fd < 0)
        fd = open("/dev/userfaultfd", O_RDWR | O_CLOEXEC);
    if (fd < 0) {
        puts("skipped: this user may not handle kernel faults with userfaultfd");
        exit(EXIT_SKIP);
    }
    close((int)fd);
}
