/* What the tests need that differs between CPUs. */
#pragma once

#include <signal.h>
#include <stdint.h>
#include <sys/syscall.h>
#include <ucontext.h>

#include "arch/cpu.h"

/* Passes no wrapper. */
#define bare_system_call(number, a, b, c)                                                          \
    cpu_system_call(number, (long)(a), (long)(b), (long)(c), 0, 0, 0)

#ifdef __x86_64__

#define PAUSE_CALL SYS_pause

#define CODE_THAT_RETURNS_42 0xb8, 42, 0, 0, 0, 0xc3

static inline void *faulting_instruction(const ucontext_t *context)
{
    return (void *)context->uc_mcontext.gregs[REG_RIP];
}

/* Writes a 1 while `number` is in a vector register, and returns what is there afterwards. */
static inline double store_beside(volatile char *byte, double number)
{
    __asm__ volatile("movb $1, %1" : "+x"(number), "=m"(*byte));
    return number;
}

#define RUN_ON_STACK                                                                               \
    "  push %rbp\n"                                                                                \
    "  mov %rsp, %rbp\n"                                                                           \
    "  mov %rsi, %rsp\n"                                                                           \
    "  call *%rdi\n"                                                                               \
    "  leave\n"                                                                                    \
    "  ret\n"

#else

#define PAUSE_CALL SYS_ppoll

#define CODE_THAT_RETURNS_42 0x40, 0x05, 0x80, 0x52, 0xc0, 0x03, 0x5f, 0xd6

static inline void *faulting_instruction(const ucontext_t *context)
{
    return (void *)context->uc_mcontext.pc;
}

static inline double store_beside(volatile char *byte, double number)
{
    __asm__ volatile("strb %w2, %1" : "+w"(number), "=Q"(*byte) : "r"(1));
    return number;
}

#define RUN_ON_STACK                                                                               \
    "  stp x29, x30, [sp, -16]!\n"                                                                 \
    "  mov x29, sp\n"                                                                              \
    "  mov sp, x1\n"                                                                               \
    "  blr x0\n"                                                                                   \
    "  mov sp, x29\n"                                                                              \
    "  ldp x29, x30, [sp], 16\n"                                                                   \
    "  ret\n"

#endif

/* Debian builds jemalloc for the largest page that the CPU's kernels may have. */
#ifdef __x86_64__
#define JEMALLOC_PAGE_BYTES 4096
#else
#define JEMALLOC_PAGE_BYTES 65536
#endif
