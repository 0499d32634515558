/* Where the loader has put the program and its libraries. Nothing here allocates. */
#pragma once

#include "os/base.h"

struct image {
    uintptr_t start;
    size_t bytes;
};

/* The extent of the loaded object that holds `addr`; empty if there is none. */
struct image image_around(uintptr_t addr);

static inline bool image_holds(const struct image *image, const void *addr)
{
    return (uintptr_t)addr - image->start < image->bytes;
}

/* Whether any loaded object carries an ELF note from `vendor`. */
bool image_any_has_note(const char *vendor);
