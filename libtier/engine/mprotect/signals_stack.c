#include "engine/mprotect/signals_stack.h"

#include <pthread.h>
#include <sys/mman.h>

#include "os/mem.h"
#include "os/sys.h"

/* The program's SA_ONSTACK handlers land here too, and expect the room of an ordinary stack. */
#define SPARE_BYTES MIB

/* What a function may use below the stack pointer, and the alignment that XSAVE demands. */
#define RED_ZONE_BYTES 128
#define FRAME_ALIGNMENT 64

static __thread char *spare;
static pthread_key_t release_key;
static bool have_key;

bool spare_stack_is(const stack_t *stack)
{
    return spare && stack->ss_sp == spare;
}

static void release(void *unused)
{
    const stack_t none = {.ss_flags = SS_DISABLE};
    stack_t current = none;

    (void)unused;
    sys_certain(SYS_sigaltstack, NULL, &current);
    if (spare_stack_is(&current) && sys(SYS_sigaltstack, &none, NULL) < 0)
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
    stack_t stack = {0};

    if (sys(SYS_sigaltstack, NULL, &stack) < 0 || !(stack.ss_flags & SS_DISABLE))
        return;
    if (!spare) {
        pthread_once(&once, create_key);
        spare = have_key ? mem_map(SPARE_BYTES) : NULL;
        if (!spare)
            return;
        sys(SYS_mprotect, spare, sys_page_bytes(), PROT_NONE);
        pthread_setspecific(release_key, spare);
    }
    stack = (stack_t){.ss_sp = spare, .ss_size = SPARE_BYTES};
    sys(SYS_sigaltstack, &stack, NULL);
}

/* The frame, upwards: the address that returns from the signal, context, info, FPU state. */
void spare_stack_leave(void (*handler)(int, siginfo_t *, void *), siginfo_t *info,
                       ucontext_t *context)
{
    uintptr_t frame = (uintptr_t)context - sizeof(void *);
    uintptr_t end = (uintptr_t)context->uc_stack.ss_sp + context->uc_stack.ss_size;
    uintptr_t new_end = (uintptr_t)context->uc_mcontext.gregs[REG_RSP] - RED_ZONE_BYTES;
    uintptr_t shift = align_down(new_end - end, FRAME_ALIGNMENT);
    uintptr_t to = frame + shift, from = frame, bytes = end - frame;

    if (context->uc_mcontext.fpregs)
        context->uc_mcontext.fpregs = (void *)((uintptr_t)context->uc_mcontext.fpregs + shift);
    /* Not memcpy, which a sanitizer would check against the frames that were there before. */
    __asm__ volatile("rep movsb" : "+D"(to), "+S"(from), "+c"(bytes) : : "memory");
    __asm__ volatile("mov %0, %%rsp\n"
                     "jmp *%1"
                     :
                     : "c"(frame + shift), "a"(handler), "D"(info->si_signo),
                       "S"((uintptr_t)info + shift), "d"((uintptr_t)context + shift)
                     : "memory");
    __builtin_unreachable();
}
