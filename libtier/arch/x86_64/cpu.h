/* The part of arch/cpu.h for x86-64. */
#pragma once

#include <linux/audit.h>
#include <stddef.h>
#include <stdint.h>

#define CPU_NAME "x86-64"
#define CPU_ELF_MACHINE EM_X86_64
#define CPU_AUDIT_ARCH AUDIT_ARCH_X86_64

/* Linux hands out no higher address unless it is asked to. */
#define CPU_ADDRESS_BITS 47

/* Whether arch_prctl and modify_ldt exist. */
#define CPU_HAS_SEGMENTS 1

/* Which argument of the clone system call is the address of the child's id. */
#define CPU_CLONE_CHILD_ID_ARG 3

/* The flag of mmap that asks for a low address, if there is one. */
#define CPU_MAP_LOW MAP_32BIT

#define CPU_VDSO_CLOCK "__vdso_clock_gettime"

/* The first release of glibc for this CPU, and so the oldest version of any symbol. */
#define CPU_FIRST_GLIBC "GLIBC_2.2.5"
#define CPU_FIRST_GLIBC_MINOR 2
#define CPU_ALIGNED_ALLOC_GLIBC "GLIBC_2.16"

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

static inline void cpu_relax(void)
{
    __builtin_ia32_pause();
}

static inline void cpu_copy(void *to, const void *from, size_t bytes)
{
    __asm__ volatile("rep movsb" : "+D"(to), "+S"(from), "+c"(bytes) : : "memory");
}

static inline uint64_t cpu_reset_floats(void)
{
    const unsigned initial = 0x1f80;
    unsigned saved;

    __asm__ volatile("stmxcsr %0; ldmxcsr %1" : "=m"(saved) : "m"(initial) : "memory");
    return saved;
}

static inline void cpu_restore_floats(uint64_t saved)
{
    const unsigned control = (unsigned)saved;

    __asm__ volatile("ldmxcsr %0" : : "m"(control) : "memory");
}

/* The CPU keeps these orders by itself, so only the compiler is held back. */
static inline void cpu_order_loads(void)
{
    __asm__ volatile("" : : : "memory");
}

static inline void cpu_order_stores(void)
{
    __asm__ volatile("" : : : "memory");
}

static inline void cpu_order_after_exchange(void)
{
    __asm__ volatile("" : : : "memory");
}

static inline uintptr_t cpu_untag(const void *pointer)
{
    return (uintptr_t)pointer;
}

static inline void *cpu_resolve_indirect(uintptr_t resolver)
{
    return ((void *(*)(void))resolver)();
}
