/*
 * Which ranges are registered. Normally that is each chunk with a restricted page, so that the
 * kernel serves first touches elsewhere by itself. Neighbouring chunks merge into one VMA, but in a
 * sparse heap each costs two. When VMAs run short, such a mapping is therefore registered as a
 * whole, or spanned. It then costs one VMA whatever its size, and its first touches come to us.
 */
#pragma once

#include "space/chunk.h"

/* Whether all of the run lies in one spanned mapping. Takes no lock. */
bool spans_contain(struct run run);

/* The chunk is locked. A refusal for lack of VMAs lasts until the next spans_extend(). */
bool spans_register(struct chunk *chunk);
void spans_release(struct run run);

/* The rest needs the map lock. */

/* Spans the sparse mappings, if VMAs are short. */
void spans_extend(void);

/* After the range has been discarded or pinned. False if the kernel may now fail on a hole. */
bool spans_prepare_again(uintptr_t start, uintptr_t end);

/* Unregisters what is spanned in the range. Its pages have been released. */
void spans_end(uintptr_t start, uintptr_t end);

/* In a new child: registers the spanned mappings again. */
void spans_after_fork(void);
