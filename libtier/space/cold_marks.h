/*
 * Which pages new objects should stay off. A page is marked when it is demoted, and keeps the mark
 * when a fault brings it back, because a program usually reads an object just before it frees it.
 * The mark goes when the page is discarded, or when the heap lets new objects onto it.
 *
 * Marks are hints: no lock guards them, and a wrong one costs only memory or time.
 */
#pragma once

#include "space/bytemap.h"

/* Written only by the functions below. Visible so that free() can test a mark inline. */
extern struct bytemap cold_marks __attribute__((visibility("hidden")));
extern atomic_bool cold_marks_used __attribute__((visibility("hidden")));

static inline bool cold_mark_get(const void *addr)
{
    return atomic_load_explicit(&cold_marks_used, memory_order_relaxed) &&
           bytemap_get(&cold_marks, (uintptr_t)addr, BASE_PAGE_SHIFT);
}

/* These take no lock. Without memory for the mark, the page stays unmarked. */
void cold_mark_set(const void *addr);
void cold_mark_clear(const void *addr);

/*
 * The read before a free says nothing about the objects that remain on the page. So the heap notes
 * a free on a marked page, and the next pass takes the note and ignores the page's fault.
 */
void cold_mark_note_free(const void *addr);
bool cold_mark_take_note(const void *addr);
