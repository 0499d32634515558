/* The memory-mapping calls, for programs that make them through syscall(). */
#pragma once

#include "os/base.h"

/*
 * Carries out system call `number` if it is one that maps, protects, locks or advises on memory.
 * `result` is then what the kernel would return: a value or a negative errno. Keeps errno.
 */
bool mmap_dispatch(long number, const long args[6], long *result);
