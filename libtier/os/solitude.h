/* Whether any other thread of the program could touch its memory right now. */
#pragma once

#include "os/base.h"

/* Opens what the question needs: at the start, and again in a forked child. */
void solitude_prepare(void);

/* Before a clone that shares the memory, and that the kernel does not count as a thread. */
void solitude_end(void);

/*
 * True only for the program's one thread. It stays true until the caller starts another, so with
 * signals blocked it may change a page in plain view. libtier's own threads must keep off by lock.
 */
bool solitude_holds(void);
