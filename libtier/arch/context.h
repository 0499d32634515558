/* The registers that the kernel saves for a signal handler, and the frame that holds them. */
#pragma once

#include <signal.h>
#include <stdbool.h>
#include <stdint.h>
#include <ucontext.h>

#include "arch/cpu.h"

/*
 * RED_ZONE_BYTES is what a function may use below the stack pointer. MIN_SIGNAL_STACK_BYTES is the
 * least that the kernel's sigaltstack accepts; libc has made MINSIGSTKSZ a larger variable.
 */
#ifdef __x86_64__
#define RED_ZONE_BYTES 128
#define MIN_SIGNAL_STACK_BYTES 2048
#else
#define RED_ZONE_BYTES 0
#define MIN_SIGNAL_STACK_BYTES 5120
#endif

typedef void signal_handler(int number, siginfo_t *info, void *context);

uintptr_t context_stack_pointer(const ucontext_t *context);
bool context_fault_is_write(const ucontext_t *context);
bool context_fault_is_fetch(const ucontext_t *context);

/* Reads a byte. Returns false if that faults and the handler calls context_fail_read(). */
bool context_try_read(const void *address);

/* Returns false, and changes nothing, unless the fault happened in context_try_read(). */
bool context_fail_read(ucontext_t *context);

/* The most room that context_move_frame() needs below `top`. */
size_t context_frame_bytes(const ucontext_t *context);

/*
 * From a handler that the kernel started at the top of the alternate stack: moves the signal frame
 * to below `top`, and runs `handler` there as if the kernel had. A stack without room for the frame
 * ends in SIGSEGV, as it would have then.
 */
_Noreturn void context_move_frame(uintptr_t top, signal_handler *handler, int number,
                                  siginfo_t *info, ucontext_t *context);
