/*
 * Users, groups and capabilities belong to each thread. Ours take on those of the program, so that
 * none keeps a privilege that the program has dropped, or lacks one that it has kept. The second
 * matters because glibc repeats a setuid in every thread, and aborts unless all get one result.
 */
#pragma once

#include "os/base.h"

/* Surround a change of credentials. No other change runs meanwhile, and no thread of ours starts.
 */
uint64_t credentials_begin_change(void);
void credentials_end_change(uint64_t saved_mask);

/* Between those two: gives our threads the caller's credentials, as far as they may take them. */
void credentials_share(bool with_groups);
