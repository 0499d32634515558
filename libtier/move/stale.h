/*
 * A page that is written often ends as it was, as when a counter goes up and down again. Such a
 * page may be MAPPED and keep its compressed copy, which may then be stale. Only a transaction
 * uses the copy, after comparing it with the page, and so saves encoding the page again.
 */
#pragma once

#include "space/chunk.h"

/* Like run_open() with WANT_WRITE, but compressed copies are kept. The chunk is locked. */
void run_open_keeping_copies(struct run run);
