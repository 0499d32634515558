/* Building text in a fixed buffer, without malloc or the locale. What does not fit is cut off. */
#pragma once

#include "os/base.h"

struct text {
    char *start; /* always ends with a NUL */
    size_t length, capacity;
};

struct text text_over(char *buffer, size_t capacity);

/* No floating-point conversions: they follow the locale and may allocate. */
void text_add(struct text *text, const char *format, ...) __attribute__((format(printf, 2, 3)));

/* Text from outside, shortened to about `limit` bytes, with all but printable ASCII as \xNN. */
void text_add_foreign(struct text *text, const char *foreign, size_t limit);

/* Rounded for people. Pass `.text` straight to printf; it lasts until the end of the statement. */
struct figure {
    char text[24];
};

struct figure figure_bytes(uint64_t bytes);                    /* 1.5 GiB */
struct figure figure_time(uint64_t ns);                        /* 12.3 ms */
struct figure figure_percent(uint64_t part, uint64_t whole);   /* 61.8%, or "-" of nothing */
struct figure figure_ratio(uint64_t larger, uint64_t smaller); /* 3.2x, or "-" */
