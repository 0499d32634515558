/* The calls that lock memory. They return as those of vm.h do. Locked pages are not tiered. */
#pragma once

#include "os/base.h"

long vm_lock(const void *addr, size_t bytes, unsigned flags); /* flags as for mlock2 */
long vm_unlock(const void *addr, size_t bytes);
long vm_lock_all(int flags);
long vm_unlock_all(void);

/* The rest needs the map lock. */

/* Whether mlockall(MCL_FUTURE) is in force. */
bool vm_locks_future(void);

/* After munlockall, and in a child. */
void vm_forget_locks(void);
