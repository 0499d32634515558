/*
 * Which ranges are registered. Normally that is each chunk with a restricted page, so that the
 * kernel serves first touches elsewhere by itself. Neighbouring chunks merge into one VMA, but in a
 * sparse heap each costs two. When VMAs run short, such a mapping is therefore registered as a
 * whole. It then costs one VMA whatever its size, and its first touches come to us.
 */
#pragma once

#include "space/chunk.h"

/* Whether all of the run lies in one wholly registered mapping. Takes no lock. */
bool registration_is_whole(struct run run);

/* The chunk is locked. A refusal for lack of VMAs lasts until the next registration_merge_sparse().
 */
bool registration_add(struct chunk *chunk);
void registration_release(struct run run);

/* The rest needs the map lock. */

/* Registers each sparse mapping as a whole, if VMAs are short. */
void registration_merge_sparse(void);

/* After the range has been discarded or pinned. False if the kernel may now fail on a hole. */
bool registration_prepare_again(uintptr_t start, uintptr_t end);

/* Unregisters the wholly registered mappings in the range. Its pages have been released. */
void registration_end_whole(uintptr_t start, uintptr_t end);

/* In a new child: registers those mappings again. */
void registration_after_fork(void);
