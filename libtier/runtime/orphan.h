/*
 * A vfork child shares its parent's memory, and may outlive the threads that serve faults in it. So
 * it gets a thread of its own, which sleeps, and serves faults only if the parent dies. An exec can
 * end that thread at any moment, since it takes no lock while the parent is there to need one.
 */
#pragma once

#include "os/base.h"

/* In the parent, before the vfork and when it has returned a child. */
void orphan_prepare(void);
void orphan_finish(void);

/* In the child. */
void orphan_start_standby(void);

/* Ends the child's second thread. False if the caller is no such child, or has none. */
bool orphan_end_standby(void);
