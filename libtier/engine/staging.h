/*
 * Staging areas: private address space where frames wait while they are not mapped for the program.
 * An area has two halves of a chunk's size. A chunk keeps hidden frames in the first and shadows in
 * the second, each at its page's own offset, so neither needs an index.
 */
#pragma once

#include "engine/chunk_state.h"
#include "space/chunk.h"

/* Holds no frames. NULL without memory. */
char *staging_alloc(void);
void staging_free(char *staging);

/* Gives a locked chunk its area, if it has none. */
bool chunk_obtain_staging(struct chunk *chunk);

static inline char *staging_hidden(struct run run)
{
    return engine_state(run.chunk)->staging + run.first * page_size;
}

static inline char *staging_shadow(struct run run)
{
    return staging_hidden(run) + chunk_size;
}

/* UFFDIO_MOVE needs its destination registered. Call this after opening a new userfaultfd. */
int staging_register(void);

/* Frames that have left the program, and wait in part of an area to be freed together. */
struct spent_frames {
    char *start;
    unsigned count;
};

/* The room that they need, for up to half as many pages between two calls of the second. */
#define SPENT_FRAMES_PAGES 128
char *spent_frames_reserve(struct spent_frames *spent, unsigned pages);

/* Frees them once they are worth a call. Needs no lock. */
void spent_frames_trim(struct spent_frames *spent);
