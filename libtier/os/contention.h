/*
 * Measures CPU contention: how often the background thread runs while another thread waits for a
 * core. Only the background thread calls these.
 */
#pragma once

#include "os/base.h"

/* Takes a sample. Call it while the thread is at work. */
void contention_sample(void);

/* The share of the thread's recent CPU time that was contended. 0 if the kernel will not say. */
float contention_share(void);
