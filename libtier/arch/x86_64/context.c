#include "arch/context.h"

/* In the processor's page-fault error code. */
#define PAGE_FAULT_WRITE 0x2
#define PAGE_FAULT_FETCH 0x10

/* What XSAVE demands. */
#define FRAME_ALIGNMENT ((uintptr_t)64)

uintptr_t context_stack_pointer(const ucontext_t *context)
{
    return (uintptr_t)context->uc_mcontext.gregs[REG_RSP];
}

bool context_fault_is_write(const ucontext_t *context)
{
    return context->uc_mcontext.gregs[REG_ERR] & PAGE_FAULT_WRITE;
}

bool context_fault_is_fetch(const ucontext_t *context)
{
    return context->uc_mcontext.gregs[REG_ERR] & PAGE_FAULT_FETCH;
}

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
static uintptr_t frame_start(const ucontext_t *context)
{
    return (uintptr_t)context - sizeof(void *);
}

static uintptr_t frame_end(const ucontext_t *context)
{
    return (uintptr_t)context->uc_stack.ss_sp + context->uc_stack.ss_size;
}

size_t context_frame_bytes(const ucontext_t *context)
{
    return frame_end(context) - frame_start(context) + FRAME_ALIGNMENT;
}

void context_move_frame(uintptr_t top, signal_handler *handler, int number, siginfo_t *info,
                        ucontext_t *context)
{
    uintptr_t frame = frame_start(context), end = frame_end(context);
    uintptr_t shift = (top - end) & ~(FRAME_ALIGNMENT - 1);

    if (context->uc_mcontext.fpregs)
        context->uc_mcontext.fpregs = (void *)((uintptr_t)context->uc_mcontext.fpregs + shift);
    /* Not memcpy, which a sanitizer would check against the frames that were there before. */
    cpu_copy((void *)(frame + shift), (void *)frame, end - frame);
    __asm__ volatile("mov %0, %%rsp\n"
                     "jmp *%1"
                     :
                     : "c"(frame + shift), "a"(handler), "D"(number), "S"((uintptr_t)info + shift),
                       "d"((uintptr_t)context + shift)
                     : "memory");
    __builtin_unreachable();
}
