/*
 * The alternate signal stack that the program sees.
 *
 * Our faults cannot be served on a stack of the program's: its own may be cold, and its alternate
 * one may be tiny, freed, or shared among threads. So the kernel's alternate stack for each thread
 * is a spare one of ours, and the program's is only noted. A signal for the program arrives on the
 * spare stack, and its frame is moved to where the kernel would have put it.
 */
#pragma once

#include "engine/signals/signals.h"

/* For the calling thread. It is released when the thread ends. */
void spare_stack_provide(void);

/* sigaltstack() as the program sees it. `stack` may be NULL. Returns 0 or a negative errno. */
long spare_stack_exchange(const stack_t *stack, stack_t *old);

/*
 * As the last act of a handler of ours: runs `next` on the stack on which a handler of the
 * program's expects to be, with or without SA_ONSTACK.
 */
void spare_stack_leave(bool on_alternate, signal_handler *next, int number, siginfo_t *info,
                       ucontext_t *context);

/* For `next`: calls the program's handler with the program's alternate stack in `context`. */
void spare_stack_call(signal_handler *handler, int number, siginfo_t *info, ucontext_t *context);

/* Whether the caller runs on the program's alternate stack, of which the kernel does not know. */
bool spare_stack_hides_running_stack(void);

/*
 * From now on SA_ONSTACK handlers stay on the spare stack. That is for a runtime which asks the
 * kernel itself for the alternate stack, and insists on being there.
 */
void spare_stack_reveal(void);
