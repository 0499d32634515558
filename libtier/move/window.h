/*
 * Most pages that miss are not used again for minutes. So they only pass through a small window,
 * and a later miss of the same thread takes them out again, with no scan and no other thread.
 *
 * Such a page is STALE, and the window keeps a twin of what its copy decodes to. If the two are
 * equal when it leaves, it is just dropped. A small change becomes a patch on the copy. A large one
 * is a new object, which is likely to be used soon: the page stays, or in a rush is encoded again.
 * chunk->twins names the page's slot until anything else happens to it.
 *
 * A page that cannot leave at once is forgotten here, and is the policy's like any other.
 */
#pragma once

#include "space/chunk.h"

/* The most that one miss may add. */
#define WINDOW_RUN_PAGES 32

/* A young child uses them even before its threads have started, where that is safe. */
bool windows_are_open(void);

/* The run has just been filled with `bytes`, and its chunk is locked. */
void window_add(struct run run, const char *bytes);

/* After a miss, with no chunk locked: evicts the oldest pages if the thread's window is full. */
void window_trim(void);

/* For the background thread, at each pass: evicts all pages, and frees windows that lie unused. */
void windows_empty(void);
