/*
 * What the calls of vm.h share. A `call` is a system call's number and the two arguments that
 * follow its address and length.
 */
#pragma once

#include "os/base.h"

/* False if nothing in the range was ever managed. */
bool vm_concerns_us(const void *addr, size_t bytes);

/*
 * Runs the action guarded and under the map lock. Goes straight to the kernel instead if the range
 * is invalid, or does not concern us.
 */
struct range_action {
    long (*run)(uintptr_t start, uintptr_t end, const long *call);
};
long vm_on_range(long number, void *addr, size_t bytes, long a, long b,
                 const struct range_action *action);

/* The rest needs the map lock. */

long vm_pass(uintptr_t start, uintptr_t end, const long *call);

/* A stretch that is all tierable, all managed but excluded, or all unknown to us. */
struct piece {
    uintptr_t start, end;
    bool managed, tierable;
    unsigned flags;
};

/*
 * Like the kernel, goes up the range and stops at the first error. With `past_holes` it reports
 * -ENOMEM only at the end, as madvise does.
 */
long vm_each_piece(uintptr_t start, uintptr_t end,
                   long (*function)(const struct piece *, const long *), const long *call,
                   bool past_holes);

/* For a call that gives the range a property which tiering would break, or takes it away. */
long vm_exclude(uintptr_t start, uintptr_t end, const long *call, unsigned flag);
long vm_include(uintptr_t start, uintptr_t end, const long *call, unsigned flag);
