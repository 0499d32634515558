#include "arch/context.h"

#include "arch/cpu.h"

/* What a function may use below the stack pointer, and the alignment that XSAVE demands. */
#define RED_ZONE_BYTES 128
#define FRAME_ALIGNMENT ((uintptr_t)64)

/* A fault in the first instruction resumes at the second exit. */
extern const char read_attempt[] __attribute__((visibility("hidden")));
extern const char read_failure[] __attribute__((visibility("hidden")));

__asm__(".pushsection .text\n"
        ".globl context_try_read\n"
        ".hidden context_try_read\n"
        ".type context_try_read, @function\n"
        "context_try_read:\n"
        ".cfi_startproc\n"
        "read_attempt:\n"
        "  movzbl (%rdi), %eax\n"
        "  mov $1, %eax\n"
        "  ret\n"
        "read_failure:\n"
        "  xor %eax, %eax\n"
        "  ret\n"
        ".cfi_endproc\n"
        ".size context_try_read, . - context_try_read\n"
        ".popsection\n");

bool context_fail_read(ucontext_t *context)
{
    if (context->uc_mcontext.gregs[REG_RIP] != (greg_t)read_attempt)
        return false;
    context->uc_mcontext.gregs[REG_RIP] = (greg_t)read_failure;
    return true;
}

/* The frame, upwards: the address that returns from the signal, context, info, FPU state. */
void context_run_on_interrupted_stack(void (*handler)(int, siginfo_t *, void *), siginfo_t *info,
                                      ucontext_t *context)
{
    uintptr_t frame = (uintptr_t)context - sizeof(void *);
    uintptr_t end = (uintptr_t)context->uc_stack.ss_sp + context->uc_stack.ss_size;
    uintptr_t new_end = context_stack_pointer(context) - RED_ZONE_BYTES;
    uintptr_t shift = (new_end - end) & ~(FRAME_ALIGNMENT - 1);

    if (context->uc_mcontext.fpregs)
        context->uc_mcontext.fpregs = (void *)((uintptr_t)context->uc_mcontext.fpregs + shift);
    /* Not memcpy, which a sanitizer would check against the frames that were there before. */
    cpu_copy((void *)(frame + shift), (void *)frame, end - frame);
    __asm__ volatile("mov %0, %%rsp\n"
                     "jmp *%1"
                     :
                     : "c"(frame + shift), "a"(handler), "D"(info->si_signo),
                       "S"((uintptr_t)info + shift), "d"((uintptr_t)context + shift)
                     : "memory");
    __builtin_unreachable();
}
