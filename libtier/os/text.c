#include "os/text.h"

#include <inttypes.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>

struct text text_over(char *buffer, size_t capacity)
{
    buffer[0] = '\0';
    return (struct text){.start = buffer, .capacity = capacity};
}

void text_add(struct text *text, const char *format, ...)
{
    char *end = text->start + text->length;
    va_list arguments;

    va_start(arguments, format);
    vsnprintf(end, text->capacity - text->length, format, arguments);
    va_end(arguments);
    text->length += strlen(end);
}

void text_add_foreign(struct text *text, const char *foreign, size_t limit)
{
    size_t end = text->length + limit;

    for (; *foreign && text->length < end && text->length + 1 < text->capacity; foreign++) {
        if (*foreign >= ' ' && *foreign <= '~')
            text_add(text, "%c", *foreign);
        else
            text_add(text, "\\x%02x", (unsigned char)*foreign);
    }
    if (*foreign)
        text_add(text, "...");
}

static struct figure with_tenths(double value, const char *unit)
{
    uint64_t tenths = value < 1e12 ? (uint64_t)(value * 10 + 0.5) : UINT64_C(9999999999999);
    struct figure figure;
    struct text text = text_over(figure.text, sizeof(figure.text));

    text_add(&text, "%" PRIu64 ".%" PRIu64 "%s", tenths / 10, tenths % 10, unit);
    return figure;
}

struct figure figure_bytes(uint64_t bytes)
{
    static const char *const units[] = {" KiB", " MiB", " GiB", " TiB", " PiB", " EiB"};
    double value = (double)bytes / KIB;
    struct figure figure;
    unsigned unit = 0;

    if (bytes < KIB) {
        snprintf(figure.text, sizeof(figure.text), "%u B", (unsigned)bytes);
        return figure;
    }
    for (; value >= KIB; unit++)
        value /= KIB;
    return with_tenths(value, units[unit]);
}

struct figure figure_time(uint64_t ns)
{
    static const struct {
        uint64_t ns;
        const char *name;
    } units[] = {{86400 * NS_PER_S, " days"}, {3600 * NS_PER_S, " h"},
                 {60 * NS_PER_S, " min"},     {NS_PER_S, " s"},
                 {NS_PER_MS, " ms"},          {NS_PER_US, " us"}};
    unsigned unit = 0;

    while (unit + 1 < ARRAY_SIZE(units) && ns < units[unit].ns)
        unit++;
    return with_tenths((double)ns / (double)units[unit].ns, units[unit].name);
}

struct figure figure_percent(uint64_t part, uint64_t whole)
{
    return whole ? with_tenths(100 * (double)part / (double)whole, "%") : (struct figure){"-"};
}

struct figure figure_ratio(uint64_t larger, uint64_t smaller)
{
    return larger && smaller ? with_tenths((double)larger / (double)smaller, "x")
                             : (struct figure){"-"};
}
