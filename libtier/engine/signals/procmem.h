/* /proc/self/mem, through which a page can be filled while the program cannot see it. */
#pragma once

/* Returns a descriptor that has proved to write to a protected page, or a negative errno. */
long procmem_open(void);

/* Puts one in FD_MEM, if it can. A child must, since the one it inherits acts on its parent. */
int procmem_keep(void);
