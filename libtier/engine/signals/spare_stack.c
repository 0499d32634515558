#include "engine/signals/spare_stack.h"

#include <errno.h>
#include <pthread.h>
#include <stdatomic.h>
#include <sys/mman.h>

#include "os/mem.h"
#include "os/sys.h"

/* The program's handlers sometimes run here too, and expect the room of an ordinary stack. */
#define SPARE_BYTES MIB

/* libc lacks this flag. */
#define STACK_AUTODISARM ((int)(1U << 31))

static const stack_t no_stack = {.ss_flags = SS_DISABLE};

static __thread char *spare;

/* The program's alternate stack, while the kernel has the spare one. */
static __thread stack_t noted;

static pthread_key_t release_key;
static bool have_key;
static atomic_bool revealed;

static bool is_spare(const stack_t *stack)
{
    return spare && stack->ss_sp == spare;
}

static stack_t spare_stack(void)
{
    return spare ? (stack_t){.ss_sp = spare, .ss_size = SPARE_BYTES} : no_stack;
}

static bool lies_in(const stack_t *stack, uintptr_t address)
{
    return address - (uintptr_t)stack->ss_sp - 1 < stack->ss_size;
}

/* As in the kernel, a stack that disarms itself never counts as in use. */
static bool noted_is_in_use(uintptr_t stack_pointer)
{
    return !(noted.ss_flags & STACK_AUTODISARM) && lies_in(&noted, stack_pointer);
}

static long note(const stack_t *stack)
{
    int mode = stack->ss_flags & ~STACK_AUTODISARM;

    if (mode != 0 && mode != SS_ONSTACK && mode != SS_DISABLE)
        return -EINVAL;
    if (mode != SS_DISABLE && stack->ss_size < MIN_SIGNAL_STACK_BYTES)
        return -ENOMEM;
    /* A signal that arrives meanwhile finds no stack, rather than half of one. */
    noted.ss_size = 0;
    atomic_signal_fence(memory_order_seq_cst);
    noted.ss_sp = mode == SS_DISABLE ? NULL : stack->ss_sp;
    noted.ss_flags = stack->ss_flags & ~SS_ONSTACK;
    atomic_signal_fence(memory_order_seq_cst);
    noted.ss_size = mode == SS_DISABLE ? 0 : stack->ss_size;
    return 0;
}

static stack_t kernel_stack(void)
{
    stack_t stack = no_stack;

    sys_certain(SYS_sigaltstack, NULL, &stack);
    return stack;
}

static void release(void *unused)
{
    stack_t current = kernel_stack();

    (void)unused;
    if (is_spare(&current) && sys(SYS_sigaltstack, &noted, NULL) < 0 &&
        sys(SYS_sigaltstack, &no_stack, NULL) < 0)
        return;
    mem_unmap(spare, SPARE_BYTES);
    spare = NULL;
}

static void create_key(void)
{
    have_key = pthread_key_create(&release_key, release) == 0;
}

void spare_stack_provide(void)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    stack_t stack = kernel_stack();

    if (is_spare(&stack) || (stack.ss_flags & SS_ONSTACK))
        return;
    if (!spare) {
        pthread_once(&once, create_key);
        spare = have_key ? mem_map(SPARE_BYTES) : NULL;
        if (!spare)
            return;
        sys(SYS_mprotect, spare, sys_page_bytes(), PROT_NONE);
        pthread_setspecific(release_key, spare);
    }
    note(&stack);
    stack = spare_stack();
    sys(SYS_sigaltstack, &stack, NULL);
}

long spare_stack_exchange(const stack_t *stack, stack_t *old)
{
    /* The child of a vfork shares its parent's note. */
    bool may_note = signals_installed() && !signals_in_vfork_child();
    bool in_use;

    if (stack && may_note)
        spare_stack_provide();
    *old = kernel_stack();
    if (!is_spare(old))
        return stack ? sys_certain(SYS_sigaltstack, stack, NULL) : 0;
    in_use = noted_is_in_use((uintptr_t)__builtin_frame_address(0));
    *old = noted;
    old->ss_flags |= in_use ? SS_ONSTACK : 0;
    if (!stack)
        return 0;
    if (in_use)
        return -EPERM;
    return may_note ? note(stack) : sys_certain(SYS_sigaltstack, stack, NULL);
}

/* Where the kernel would have put the frame, or 0 to leave it where it is. */
static uintptr_t top_for(bool on_alternate, const ucontext_t *context)
{
    uintptr_t stack_pointer = context_stack_pointer(context);
    uintptr_t top = stack_pointer - RED_ZONE_BYTES;

    /*
     * A frame that is not the first on this stack stays. If it left, our next fault would start at
     * the top again, and overwrite those before it.
     */
    if (!lies_in(&context->uc_stack, (uintptr_t)context) ||
        lies_in(&context->uc_stack, stack_pointer))
        return 0;
    if (!on_alternate)
        return top;
    if (!is_spare(&context->uc_stack) || revealed)
        return 0;
    if (!noted.ss_size)
        return top;
    if (!noted_is_in_use(stack_pointer))
        top = (uintptr_t)noted.ss_sp + noted.ss_size;
    return lies_in(&noted, top - context_frame_bytes(context)) ? top : 0;
}

void spare_stack_leave(bool on_alternate, signal_handler *next, int number, siginfo_t *info,
                       ucontext_t *context)
{
    uintptr_t top = top_for(on_alternate, context);

    if (top)
        context_move_frame(top, next, number, info, context);
    next(number, info, context);
}

void spare_stack_call(signal_handler *handler, int number, siginfo_t *info, ucontext_t *context)
{
    if (!is_spare(&context->uc_stack) || revealed) {
        handler(number, info, context);
        return;
    }
    context->uc_stack = noted;
    if (noted.ss_flags & STACK_AUTODISARM)
        note(&no_stack);
    handler(number, info, context);
    /* The return from a handler sets the alternate stack from the context. */
    if (context->uc_stack.ss_sp != noted.ss_sp || context->uc_stack.ss_size != noted.ss_size)
        note(&context->uc_stack);
    context->uc_stack = spare_stack();
}

bool spare_stack_hides_running_stack(void)
{
    return lies_in(&noted, (uintptr_t)__builtin_frame_address(0));
}

void spare_stack_reveal(void)
{
    revealed = true;
}
