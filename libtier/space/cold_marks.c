#include "space/cold_marks.h"

struct bytemap cold_marks;
HOT_DATA atomic_bool cold_marks_used;

void cold_mark_set(const void *addr)
{
    atomic_uchar *mark = bytemap_make(&cold_marks, (uintptr_t)addr, COLD_MARK_SHIFT);

    if (!mark)
        return;
    atomic_store_explicit(mark, 1, memory_order_relaxed);
    /* Every free() reads this cache line, so it is written only once. */
    if (!cold_marks_used)
        cold_marks_used = true;
}

void cold_mark_clear(const void *addr)
{
    atomic_uchar *mark = bytemap_find(&cold_marks, (uintptr_t)addr, COLD_MARK_SHIFT);

    /* Writing a zero over a zero would give the map a frame, or copy one that a fork shares. */
    if (mark && atomic_load_explicit(mark, memory_order_relaxed))
        atomic_store_explicit(mark, 0, memory_order_relaxed);
}
