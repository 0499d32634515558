/*
 * What C cannot say, for x86-64. All of libtier's assembly and register access is in this folder.
 */
#pragma once

#include <linux/audit.h>
#include <stddef.h>

#ifndef __x86_64__
#error "libtier supports x86-64 only"
#endif

/* As a seccomp filter sees it. */
#define CPU_AUDIT_ARCH AUDIT_ARCH_X86_64

static inline long cpu_system_call(long number, long a, long b, long c, long d, long e, long f)
{
    register long r10 __asm__("r10") = d;
    register long r8 __asm__("r8") = e;
    register long r9 __asm__("r9") = f;

    __asm__ volatile("syscall"
                     : "+a"(number)
                     : "D"(a), "S"(b), "d"(c), "r"(r10), "r"(r8), "r"(r9)
                     : "rcx", "r11", "memory");
    return number;
}

/* For each turn of a loop that spins. */
static inline void cpu_relax(void)
{
    __builtin_ia32_pause();
}

/* Copies bytes that another thread may be writing. Unlike memcpy, no sanitizer checks it. */
static inline void cpu_copy(void *to, const void *from, size_t bytes)
{
    __asm__ volatile("rep movsb" : "+D"(to), "+S"(from), "+c"(bytes) : : "memory");
}

/* Masks all floating-point traps and rounds to nearest. Returns the state to restore. */
static inline unsigned cpu_reset_floats(void)
{
    const unsigned initial = 0x1f80;
    unsigned saved;

    __asm__ volatile("stmxcsr %0; ldmxcsr %1" : "=m"(saved) : "m"(initial) : "memory");
    return saved;
}

static inline void cpu_restore_floats(unsigned saved)
{
    __asm__ volatile("ldmxcsr %0" : : "m"(saved) : "memory");
}

/* Calls function(call) with the stack pointer at `top`. */
struct call;
long call_on_stack(const struct call *call, long (*function)(const struct call *), void *top);
