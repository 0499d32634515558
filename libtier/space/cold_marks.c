#include "space/cold_marks.h"

enum {
    MARK_COLD = 1,
    MARK_FREED_ON
};

struct bytemap cold_marks;
HOT_DATA atomic_bool cold_marks_used;

void cold_mark_set(const void *addr)
{
    atomic_uchar *mark = bytemap_make(&cold_marks, (uintptr_t)addr, BASE_PAGE_SHIFT);

    if (!mark)
        return;
    atomic_store_explicit(mark, MARK_COLD, memory_order_relaxed);
    /* Every free() reads this cache line, so it is written only once. */
    if (!cold_marks_used)
        cold_marks_used = true;
}

void cold_mark_clear(const void *addr)
{
    atomic_uchar *mark = bytemap_find(&cold_marks, (uintptr_t)addr, BASE_PAGE_SHIFT);

    /* Writing a zero over a zero would give the map a frame, or copy one that a fork shares. */
    if (mark && atomic_load_explicit(mark, memory_order_relaxed))
        atomic_store_explicit(mark, 0, memory_order_relaxed);
}

static bool change(const void *addr, unsigned char from, unsigned char to)
{
    atomic_uchar *mark = bytemap_find(&cold_marks, (uintptr_t)addr, BASE_PAGE_SHIFT);

    return mark && *mark == from && atomic_compare_exchange_strong(mark, &from, to);
}

void cold_mark_note_free(const void *addr)
{
    change(addr, MARK_COLD, MARK_FREED_ON);
}

bool cold_mark_take_note(const void *addr)
{
    return change(addr, MARK_FREED_ON, MARK_COLD);
}
