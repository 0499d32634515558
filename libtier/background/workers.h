/* Threads that move pages beside the background thread, while a load or a limit presses. */
#pragma once

#include "move/mover.h"

/* With the background thread. A store keeps only this many encoders, for the memory they take. */
#define MAX_MOVERS 4

/* How many threads, the caller included, could work now without taking a core from anyone. */
unsigned workers_affordable(void);

/* Tells how fast that many threads were. */
void workers_note_pace(unsigned threads, uint64_t pages, uint64_t took_ns);

/* Does task number `task`, with the mover of the thread that it runs on. */
typedef void worker_function(struct mover *mover, unsigned task, void *context);

/*
 * Runs tasks 0 to `tasks` - 1 on up to `threads` threads, of which the caller is one, and returns
 * when all are done. For the background thread, which frees no chunk meanwhile.
 */
void workers_run(struct mover *mover, unsigned threads, worker_function *function, unsigned tasks,
                 void *context);

/* The CPU time that the other threads have spent on tasks. */
uint64_t workers_cpu_ns(void);
