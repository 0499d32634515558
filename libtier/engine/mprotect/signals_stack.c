#include "engine/mprotect/signals_stack.h"

#include <pthread.h>
#include <sys/mman.h>

#include "os/mem.h"
#include "os/sys.h"

/* The program's SA_ONSTACK handlers land here too, and expect the room of an ordinary stack. */
#define SPARE_BYTES MIB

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
