/* Training the codecs' dictionary on the process's own pages. */
#pragma once

#include "os/base.h"

/*
 * Trains if the heap has grown or changed enough since last time. The caller has claimed no chunk.
 */
void dictionary_refresh(void);

/* The same on a thread of its own, so that eviction goes on. True while that is under way. */
bool dictionary_request(void);

/* How many dictionaries have been adopted. */
unsigned dictionary_generation(void);
