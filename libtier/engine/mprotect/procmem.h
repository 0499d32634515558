/* /proc/self/mem, which writes to pages that the process itself may not. */
#pragma once

/* Returns a descriptor that has been seen to do so, or a negative errno. */
long procmem_open(void);

/*
 * The same without the trial, which needs address space. For the child of a process that had one.
 */
long procmem_reopen(void);
