/* The part of arch/cpu.h for arm64. The x86-64 part explains the constants. */
#pragma once

#include <linux/audit.h>
#include <stddef.h>
#include <stdint.h>
#include <sys/auxv.h>

#define CPU_NAME "arm64"
#define CPU_ELF_MACHINE EM_AARCH64
#define CPU_AUDIT_ARCH AUDIT_ARCH_AARCH64
#define CPU_ADDRESS_BITS 48
#define CPU_HAS_SEGMENTS 0
#define CPU_CLONE_CHILD_ID_ARG 4
#define CPU_MAP_LOW 0
#define CPU_VDSO_CLOCK "__kernel_clock_gettime"
#define CPU_FIRST_GLIBC "GLIBC_2.17"
#define CPU_FIRST_GLIBC_MINOR 17
#define CPU_ALIGNED_ALLOC_GLIBC CPU_FIRST_GLIBC

/* `bti c`, which marks where an indirect call may land. Older CPUs skip it. */
#define CPU_LANDING_PAD "  hint 34\n"

static inline long cpu_system_call(long number, long a, long b, long c, long d, long e, long f)
{
    register long x8 __asm__("x8") = number;
    register long x0 __asm__("x0") = a;
    register long x1 __asm__("x1") = b;
    register long x2 __asm__("x2") = c;
    register long x3 __asm__("x3") = d;
    register long x4 __asm__("x4") = e;
    register long x5 __asm__("x5") = f;

    __asm__ volatile("svc 0"
                     : "+r"(x0)
                     : "r"(x8), "r"(x1), "r"(x2), "r"(x3), "r"(x4), "r"(x5)
                     : "memory");
    return x0;
}

/* Most cores take no time over `yield`, and do pause for this. */
static inline void cpu_relax(void)
{
    __asm__ volatile("isb" : : : "memory");
}

static inline void cpu_copy(void *to, const void *from, size_t bytes)
{
    uint64_t low, high;

    for (; bytes >= 16; bytes -= 16)
        __asm__ volatile("ldp %0, %1, [%3], 16\n"
                         "stp %0, %1, [%2], 16"
                         : "=&r"(low), "=&r"(high), "+r"(to), "+r"(from)
                         :
                         : "memory");
    for (; bytes; bytes--)
        __asm__ volatile("ldrb %w0, [%2], 1\n"
                         "strb %w0, [%1], 1"
                         : "=&r"(low), "+r"(to), "+r"(from)
                         :
                         : "memory");
}

/* A write to the control register is slow, and most programs leave it at zero. */
static inline uint64_t cpu_reset_floats(void)
{
    uint64_t control, status;

    __asm__ volatile("mrs %0, fpcr; mrs %1, fpsr" : "=r"(control), "=r"(status) : : "memory");
    if (control)
        __asm__ volatile("msr fpcr, xzr" : : : "memory");
    return control << 32 | (uint32_t)status;
}

static inline void cpu_restore_floats(uint64_t saved)
{
    if (saved >> 32)
        __asm__ volatile("msr fpcr, %0" : : "r"(saved >> 32) : "memory");
    __asm__ volatile("msr fpsr, %0" : : "r"(saved & UINT32_MAX) : "memory");
}

static inline void cpu_order_loads(void)
{
    __asm__ volatile("dmb ishld" : : : "memory");
}

static inline void cpu_order_stores(void)
{
    __asm__ volatile("dmb ishst" : : : "memory");
}

static inline void cpu_order_after_exchange(void)
{
    __asm__ volatile("dmb ish" : : : "memory");
}

/* A program may keep a tag in the top byte. Bit 55 marks an address of the kernel's. */
static inline uintptr_t cpu_untag(const void *pointer)
{
    return (uintptr_t)pointer & (uintptr_t)((intptr_t)((uintptr_t)pointer << 8) >> 8);
}

/* Without the flag that announces a second argument, the resolver reads only the first. */
static inline void *cpu_resolve_indirect(uintptr_t resolver)
{
    return ((void *(*)(uint64_t, const void *))resolver)(getauxval(AT_HWCAP), NULL);
}
