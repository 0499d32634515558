/* The program may map memory before our constructor has run, so these can be called at any time. */
#pragma once

#include "os/base.h"

/* Reads the environment and sets up the bookkeeping, once. */
void vm_init(void);

/*
 * Whether malloc and the program's own mappings are managed. Reads the settings at the first call,
 * without allocating. The answer never changes.
 */
bool vm_manages_heap(void);
