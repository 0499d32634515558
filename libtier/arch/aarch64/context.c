#include "arch/context.h"

#include <sys/syscall.h>

/* In the exception syndrome. An instruction that maintains the cache sets the bit of a write. */
#define SYNDROME_CLASS(syndrome) ((syndrome) >> 26 & 0x3f)
#define CLASS_FETCH 0x20
#define SYNDROME_WRITE (1 << 6)
#define SYNDROME_CACHE (1 << 8)

#define FRAME_ALIGNMENT ((uintptr_t)16)

/* The interrupted frame pointer and return address, which the kernel puts at the top. */
#define FRAME_RECORD_BYTES 16

/* The registers are followed by a list of records, which ends in one of size 0. */
static void *find_record(const ucontext_t *context, uint32_t magic)
{
    struct _aarch64_ctx *record = (void *)context->uc_mcontext.__reserved;

    for (; record->size; record = (void *)((char *)record + record->size))
        if (record->magic == magic)
            return record;
    return NULL;
}

uintptr_t context_stack_pointer(const ucontext_t *context)
{
    return context->uc_mcontext.sp;
}

/* Without a syndrome, opening the page for writing is right for any access. */
bool context_fault_is_write(const ucontext_t *context)
{
    const struct esr_context *fault = find_record(context, ESR_MAGIC);

    return !fault || (fault->esr & (SYNDROME_WRITE | SYNDROME_CACHE)) == SYNDROME_WRITE;
}

bool context_fault_is_fetch(const ucontext_t *context)
{
    const struct esr_context *fault = find_record(context, ESR_MAGIC);

    return fault && SYNDROME_CLASS(fault->esr) == CLASS_FETCH;
}

/* A fault at the load resumes at the second exit. */
extern const char read_attempt[] __attribute__((visibility("hidden")));
extern const char read_failure[] __attribute__((visibility("hidden")));

__asm__(".pushsection .text\n"
        ".balign 4\n"
        ".globl context_try_read\n"
        ".hidden context_try_read\n"
        ".type context_try_read, %function\n"
        "context_try_read:\n"
        ".cfi_startproc\n" CPU_LANDING_PAD "read_attempt:\n"
        "  ldrb w0, [x0]\n"
        "  mov w0, 1\n"
        "  ret\n"
        "read_failure:\n"
        "  mov w0, 0\n"
        "  ret\n"
        ".cfi_endproc\n"
        ".size context_try_read, . - context_try_read\n"
        ".popsection\n");

bool context_fail_read(ucontext_t *context)
{
    if (context->uc_mcontext.pc != (uintptr_t)read_attempt)
        return false;
    context->uc_mcontext.pc = (uintptr_t)read_failure;
    return true;
}

_Static_assert(SYS_rt_sigreturn == 139, "the number below");

/*
 * Unwinders know a signal frame by these two instructions, provided that no unwind table covers
 * them or the one before.
 */
extern const char return_from_signal[] __attribute__((visibility("hidden")));

__asm__(".pushsection .text\n"
        ".balign 4\n"
        "  nop\n"
        "return_from_signal:\n"
        "  mov x8, 139\n"
        "  svc 0\n"
        ".popsection\n");

/* The frame, upwards: info, context, any vector registers that do not fit there, frame record. */
static uintptr_t frame_start(const ucontext_t *context)
{
    return (uintptr_t)context - sizeof(siginfo_t);
}

static uintptr_t frame_end(const ucontext_t *context)
{
    return ((uintptr_t)context->uc_stack.ss_sp + context->uc_stack.ss_size) &
           ~(FRAME_ALIGNMENT - 1);
}

size_t context_frame_bytes(const ucontext_t *context)
{
    return frame_end(context) - frame_start(context) + FRAME_ALIGNMENT;
}

static _Noreturn void enter(signal_handler *handler, int number, uintptr_t info, uintptr_t context,
                            uintptr_t frame, uintptr_t record)
{
    register long x0 __asm__("x0") = number;
    register uintptr_t x1 __asm__("x1") = info;
    register uintptr_t x2 __asm__("x2") = context;
    register uintptr_t x3 __asm__("x3") = frame;
    register uintptr_t x4 __asm__("x4") = record;
    register const char *x5 __asm__("x5") = return_from_signal;
    /* A jump may land on a function's landing pad only through x16 or x17. */
    register signal_handler *x16 __asm__("x16") = handler;

    __asm__ volatile("mov sp, x3\n"
                     "mov x29, x4\n"
                     "mov x30, x5\n"
                     "br x16"
                     :
                     : "r"(x0), "r"(x1), "r"(x2), "r"(x3), "r"(x4), "r"(x5), "r"(x16)
                     : "memory");
    __builtin_unreachable();
}

void context_move_frame(uintptr_t top, signal_handler *handler, int number, siginfo_t *info,
                        ucontext_t *context)
{
    uintptr_t frame = frame_start(context), end = frame_end(context);
    uintptr_t shift = (top - end) & ~(FRAME_ALIGNMENT - 1);
    struct extra_context *extra = find_record(context, EXTRA_MAGIC);

    if (extra)
        extra->datap += shift;
    cpu_copy((void *)(frame + shift), (void *)frame, end - frame);
    enter(handler, number, (uintptr_t)info + shift, (uintptr_t)context + shift, frame + shift,
          end + shift - FRAME_RECORD_BYTES);
}
