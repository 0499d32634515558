/*
 * The load client's commands for a load at a fixed rate. The requests that fall due in one
 * millisecond go out together, each on a connection of its own, whether or not the server keeps up.
 */
#pragma once

#include "keys.h"

void paced_prepare(struct keys *keys, const char *protocol, const char *path);

/*
 * traffic RATE SKEW UPDATES INSERTS DRIFT_S
 *
 * RATE requests a second, of which the shares UPDATES and INSERTS change a key or add one.
 * Popularity follows Zipf's law: by age if there are inserts, and otherwise with the popular keys
 * scattered. Unless DRIFT_S is 0, each rank passes to another key once in that many seconds.
 */
void paced_set_traffic(char **arguments);

/*
 * vanish PER_S
 *
 * From now on the server may have dropped any key. Unless PER_S is 0, keys are stored with times to
 * live that make so many expire each second, oldest first.
 */
void paced_let_keys_vanish(char **arguments);

/*
 * trace FILE
 *
 * From now on requests come from the file, round and round, and each key has a size of its own. The
 * file has words of 32 bits: the number of keys, each key's first size, and then for each request
 * its key and the size that it writes, or 0 for a read.
 */
void paced_use_trace(char **arguments);

/*
 * pace MS PHASE
 *
 * Runs the traffic. PHASE, from 0 to 1, is the point in each millisecond at which requests go out:
 * clients that run side by side take different ones, so that their servers seldom want a core at
 * once.
 */
void paced_run(char **arguments);

/*
 * best MISSES_PER_S
 *
 * Prints the share of pages that the best fixed choice could hide at that cost. See frontier.h.
 */
void paced_report_best(char **arguments);
