#include "interpose/stacks.h"

#include <setjmp.h>
#include <sys/auxv.h>
#include <ucontext.h>

#include "arch/trampoline.h"
#include "engine/signals/mask.h"
#include "engine/signals/spare_stack.h"
#include "interpose/user.h"
#include "interpose/wrap.h"
#include "vm/vm.h"

/* Room for the buffers that libc's functions hand to the kernel. */
#define BUFFER_BYTES (24 * KIB)
#define STEP_BYTES BASE_PAGE_BYTES

static void pin_if_managed(const void *start, size_t bytes)
{
    if (hold_is_managed(start) || hold_is_managed((const char *)start + bytes - 1))
        vm_pin(start, bytes);
}

static void pin_around(uintptr_t stack_pointer)
{
    uintptr_t step = align_down(stack_pointer, STEP_BYTES);

    if (hold_is_managed((void *)stack_pointer)) {
        /* A signal frame grows with the CPU's vector registers. */
        size_t below_bytes = BUFFER_BYTES + max_u64(getauxval(AT_MINSIGSTKSZ), 8 * KIB);

        vm_pin((void *)(step - below_bytes), below_bytes + STEP_BYTES);
    }
}

HOT_CODE void stacks_keep(uintptr_t stack_pointer)
{
    /*
     * The last steps seen, so that a thread's usual calls cost no look-up. A prime number of them,
     * since calls are often a buffer apart whose size is a power of two.
     */
    static __thread uintptr_t seen[7];
    uintptr_t step = stack_pointer / STEP_BYTES;

    if (seen[step % ARRAY_SIZE(seen)] == step)
        return;
    seen[step % ARRAY_SIZE(seen)] = step;
    pin_around(stack_pointer);
}

static long on_fault(const struct call *call)
{
    pin_around(call->start);
    return 0;
}

__attribute__((constructor)) static void watch_stacks(void)
{
    signals_watch_stacks(on_fault);
}

long stacks_set_alternate(const stack_t *stack, stack_t *old)
{
    stack_t wanted, before;
    long error;

    if (stack && !user_read(&wanted, stack, sizeof(wanted)))
        return -EFAULT;
    if (stack && !(wanted.ss_flags & SS_DISABLE))
        vm_pin(wanted.ss_sp, wanted.ss_size);
    error = spare_stack_exchange(stack ? &wanted : NULL, &before);
    if (error)
        return error;
    return old && !user_write(old, &before, sizeof(before)) ? -EFAULT : 0;
}

WRAPPER(int, sigaltstack, const stack_t *stack, stack_t *old)
{
    return thread_inside ? NEXT(sigaltstack)(stack, old)
                         : (int)libc_result(stacks_set_alternate(stack, old));
}

/* The kernel reads and writes a saved mask in place, in calls that no hold could cover. */
static void keep_mask(const sigset_t *mask)
{
    if (wrap_signals())
        pin_if_managed(mask, sizeof(uint64_t));
}

static void prepare_to_enter(ucontext_t *context)
{
    uint64_t mask;

    if (!context || !wrap_signals())
        return;
    keep_mask(&context->uc_sigmask);
    mask = mask_of(&context->uc_sigmask);
    if (mask & MASK_FAULTS) {
        mask_note = mask & MASK_VIRTUAL;
        mask_store(&context->uc_sigmask, mask_for_kernel(mask));
    }
}

WRAP_BEFORE(makecontext, ucontext_t *context)
{
    if (!thread_inside)
        vm_pin(context->uc_stack.ss_sp, context->uc_stack.ss_size);
    return NEXT(makecontext);
}

WRAP_BEFORE(getcontext, ucontext_t *context)
{
    keep_mask(&context->uc_sigmask);
    return NEXT(getcontext);
}

WRAP_BEFORE(setcontext, ucontext_t *context)
{
    prepare_to_enter(context);
    return NEXT(setcontext);
}

WRAP_BEFORE(swapcontext, ucontext_t *saved, ucontext_t *context)
{
    keep_mask(&saved->uc_sigmask);
    prepare_to_enter(context);
    return NEXT(swapcontext);
}

/*
 * glibc refuses a jump down the stack unless the kernel says that it leaves an alternate stack. The
 * kernel knows only our spare one.
 */
WRAP_BEFORE(__longjmp_chk, void)
{
    static struct next checked = {.name = "__longjmp_chk"};

    return spare_stack_hides_running_stack() ? (void *)NEXT(siglongjmp) : next_address(&checked);
}

WRAP_BEFORE(__sigsetjmp, struct __jmp_buf_tag *saved, int with_mask)
{
    if (with_mask)
        keep_mask(&saved->__saved_mask);
    return NEXT(__sigsetjmp);
}
