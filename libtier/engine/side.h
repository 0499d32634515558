/*
 * Side areas: private address space where frames wait while they are not mapped for the program.
 * An area has two halves of a chunk's size. A chunk keeps hidden frames in the first and shadows in
 * the second, each at its page's own offset, so neither needs an index.
 */
#pragma once

#include "space/chunk.h"

/* Holds no frames. NULL without memory. */
char *side_alloc(void);
void side_free(char *side);

/* Gives a locked chunk its area, if it has none. */
bool chunk_obtain_side(struct chunk *chunk);

static inline char *side_hidden(struct run run)
{
    return run.chunk->side + run.first * page_size;
}

static inline char *side_shadow(struct run run)
{
    return side_hidden(run) + chunk_size;
}

/* UFFDIO_MOVE needs its destination registered. Call this after opening a new userfaultfd. */
int sides_register(void);
