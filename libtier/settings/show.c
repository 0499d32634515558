#include "settings/show.h"

#include <inttypes.h>

#define DECIMALS 6
#define SCALE 1000000

void show_size(struct text *text, uint64_t bytes)
{
    static const char *const units[] = {"B", "K", "M", "G", "T"};
    unsigned unit = 0;

    for (; bytes % KIB == 0 && unit + 1 < ARRAY_SIZE(units); unit++)
        bytes /= KIB;
    text_add(text, "%" PRIu64 "%s", bytes, units[unit]);
}

void show_duration(struct text *text, uint64_t ns)
{
    if (ns % NS_PER_S == 0)
        text_add(text, "%" PRIu64 "s", ns / NS_PER_S);
    else
        show_number(text, (double)ns / NS_PER_MS, "ms");
}

void show_number(struct text *text, double number, const char *unit)
{
    uint64_t whole = (uint64_t)number;
    uint64_t fraction = (uint64_t)((number - (double)whole) * SCALE + 0.5);
    int decimals = DECIMALS;

    whole += fraction / SCALE;
    fraction = !whole && !fraction && number > 0 ? 1 : fraction % SCALE;
    text_add(text, "%" PRIu64, whole);
    for (; fraction && fraction % 10 == 0; decimals--)
        fraction /= 10;
    if (fraction)
        text_add(text, ".%0*" PRIu64, decimals, fraction);
    text_add(text, "%s", unit);
}
