/* Stacks of every kind in managed memory. */
#include <sched.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <ucontext.h>
#include <unistd.h>

#include "harness.h"
#include "support/cpu.h"

#define STACK_BYTES (256UL << 10)

static char *stack, *text;
static volatile uintptr_t handler_frame;
static volatile bool text_was_right;

static void make_stack(void)
{
    stack = managed(STACK_BYTES);
    fill_text(stack, STACK_BYTES, 2);
    make_cold(stack, STACK_BYTES);
    text = cold_text(DATA_BYTES, 1);
}

static void read_text(int number)
{
    (void)number;
    handler_frame = (uintptr_t)__builtin_frame_address(0);
    text_was_right = is_text(text, DATA_BYTES, 1);
}

static void handle(int number, void (*handler)(int), int flags)
{
    assert_int_equal(
        sigaction(number, &(struct sigaction){.sa_handler = handler, .sa_flags = flags}, NULL), 0);
}

static void assert_handled_on_the_stack(void)
{
    assert_true(text_was_right);
    assert_in_range(handler_frame, (uintptr_t)stack, (uintptr_t)stack + STACK_BYTES);
}

static void use_as_alternate_stack(void)
{
    stack_t old;

    make_stack();
    assert_int_equal(sigaltstack(&(stack_t){.ss_sp = stack, .ss_size = STACK_BYTES}, &old), 0);
    assert_int_equal(old.ss_flags, SS_DISABLE);
    assert_null(old.ss_sp);
    try_to_evict(stack, STACK_BYTES);
}

static void alternate_stack(void)
{
    struct sigaction action;
    stack_t old;

    use_as_alternate_stack();
    handle(SIGUSR1, read_text, SA_ONSTACK);
    assert_int_equal(sigaction(SIGUSR1, NULL, &action), 0);
    assert_int_equal(action.sa_flags & (SA_ONSTACK | SA_SIGINFO), SA_ONSTACK);
    raise(SIGUSR1);
    assert_handled_on_the_stack();
    assert_int_equal(sigaltstack(&(stack_t){.ss_flags = SS_DISABLE}, &old), 0);
    assert_ptr_equal(old.ss_sp, stack);
    assert_true(sigaltstack(NULL, &old) == 0 && old.ss_flags == SS_DISABLE);
}

static void handler_that_does_not_ask_for_it(void)
{
    uintptr_t here = (uintptr_t)__builtin_frame_address(0);

    use_as_alternate_stack();
    handle(SIGSEGV, read_text, 0);
    raise(SIGSEGV);
    assert_true(text_was_right);
    assert_in_range(handler_frame, here - STACK_BYTES, here);
}

static void overflow(void)
{
    setrlimit(RLIMIT_STACK, &(struct rlimit){1 << 20, 1 << 20});
    for (;;)
        *(volatile char *)alloca(1024) = 0;
}

static void exit_if_on_the_stack(int number)
{
    read_text(number);
    assert_handled_on_the_stack();
    _exit(0);
}

static void overflow_with_alternate_stack(void)
{
    use_as_alternate_stack();
    handle(SIGSEGV, exit_if_on_the_stack, SA_ONSTACK);
    overflow();
}

/* With no alternate stack of the program's own, there is no room for its handler. */
static void overflow_with_handler(void)
{
    handle(SIGSEGV, _exit, SA_ONSTACK);
    overflow();
}

/* What each kind of thread or coroutine does on the managed stack. */
static void live_on_the_stack(void)
{
    char local[DATA_BYTES], copy[DATA_BYTES];
    int ends[2];

    fill_text(local, sizeof(local), 3);
    assert_int_equal(pipe(ends), 0);
    try_to_evict(stack, STACK_BYTES);
    assert_int_equal(write(ends[1], local, sizeof(local)), sizeof(local));
    try_to_evict(stack, STACK_BYTES);
    assert_int_equal(read(ends[0], copy, sizeof(copy)), sizeof(copy));
    try_to_evict(stack, STACK_BYTES);
    /* The kernel must find room for a signal frame, well below anything that has been touched. */
    if (engine_is("mprotect"))
        assert_int_equal(resident_pages((char *)alloca(1) - DATA_BYTES, 1), 1);
    handle(SIGUSR1, read_text, 0);
    raise(SIGUSR1);
    assert_true(is_text(copy, sizeof(copy), 3));
}

static void *thread_main(void *unused)
{
    live_on_the_stack();
    return unused;
}

static void thread_stack(void)
{
    pthread_attr_t attributes;
    pthread_t thread;

    make_stack();
    pthread_attr_init(&attributes);
    pthread_attr_setstack(&attributes, stack, STACK_BYTES);
    assert_int_equal(pthread_create(&thread, &attributes, thread_main, NULL), 0);
    assert_int_equal(pthread_join(thread, NULL), 0);
    assert_handled_on_the_stack();
}

static ucontext_t *caller, *coroutine;

static void coroutine_main(int a, int b, int c, int d, int e, int f, int g)
{
    assert_int_equal(a + b + c + d + e + f + g, 28);
    assert_int_equal(swapcontext(coroutine, caller), 0);
    live_on_the_stack();
}

static void coroutine_by_makecontext(void)
{
    make_stack();
    caller = cold_zeros(sizeof(*caller));
    coroutine = cold_zeros(sizeof(*coroutine));
    assert_int_equal(getcontext(coroutine), 0);
    coroutine->uc_stack = (stack_t){.ss_sp = stack, .ss_size = STACK_BYTES};
    coroutine->uc_link = caller;
    sigaddset(&coroutine->uc_sigmask, SIGSEGV);
    makecontext(coroutine, (void (*)(void))coroutine_main, 7, 1, 2, 3, 4, 5, 6, 7);
    for (int turn = 0; turn < 2; turn++) {
        try_to_evict(coroutine, sizeof(*coroutine));
        try_to_evict(stack, STACK_BYTES);
        assert_int_equal(swapcontext(caller, coroutine), 0);
    }
    assert_handled_on_the_stack();
}

void run_on_stack(void (*function)(void), void *top);
__asm__(".pushsection .text\n.balign 4\nrun_on_stack:\n" RUN_ON_STACK ".popsection\n");

static void coroutine_by_hand(void)
{
    make_stack();
    run_on_stack(live_on_the_stack, stack + STACK_BYTES);
    assert_handled_on_the_stack();
}

static void *start_coroutine(void *unused)
{
    coroutine_by_hand();
    return unused;
}

static void coroutine_by_hand_in_a_thread(void)
{
    pthread_t thread;

    assert_int_equal(pthread_create(&thread, NULL, start_coroutine, NULL), 0);
    assert_int_equal(pthread_join(thread, NULL), 0);
}

static void *find_alternate_stack(void *unused)
{
    stack_t seen, real = {0};

    (void)unused;
    assert_true(sigaltstack(NULL, &seen) == 0 && seen.ss_flags == SS_DISABLE);
    assert_int_equal(bare_system_call(SYS_sigaltstack, NULL, &real, 0), 0);
    return real.ss_sp;
}

static void a_spare_stack_is_unseen_and_ends_with_its_thread(void)
{
    pthread_t thread;
    void *spare;

    make_stack(); /* our threads start now, and cannot take the spare's place later */
    assert_int_equal(pthread_create(&thread, NULL, find_alternate_stack, NULL), 0);
    assert_int_equal(pthread_join(thread, &spare), 0);
    assert_int_equal(spare != NULL, engine_is("mprotect"));
    assert_int_equal(msync(spare, 1 << 20, MS_ASYNC), -1);
}

static int clone_main(void *unused)
{
    (void)unused;
    return is_text(text, DATA_BYTES, 1) ? 0 : 1;
}

static void clone_on_the_stack(int flags)
{
    make_stack();
    assert_int_equal(outcome_of(clone(clone_main, stack + STACK_BYTES, flags | SIGCHLD, NULL)), 0);
    assert_true(is_text(text, DATA_BYTES, 1));
}

/* Each has a process of its own, since the memory below such a stack stays pinned. */
static void clone_stack(void)
{
    clone_on_the_stack(0);
}

static void clone_stack_with_shared_memory(void)
{
    clone_on_the_stack(CLONE_VM | CLONE_VFORK);
}

static void clone_stack_with_shared_files(void)
{
    clone_on_the_stack(CLONE_FILES);
}

int main(int argc, char **argv)
{
    static const struct scenario scenarios[] = {
        SCENARIO(alternate_stack),
        SCENARIO(handler_that_does_not_ask_for_it),
        FATAL_SCENARIO(overflow, SIGSEGV),
        FATAL_SCENARIO(overflow_with_handler, SIGSEGV),
        SCENARIO(overflow_with_alternate_stack),
        SCENARIO(thread_stack),
        SCENARIO(coroutine_by_makecontext),
        SCENARIO(coroutine_by_hand),
        SCENARIO(coroutine_by_hand_in_a_thread),
        SCENARIO(a_spare_stack_is_unseen_and_ends_with_its_thread),
        SCENARIO(clone_stack),
        SCENARIO(clone_stack_with_shared_memory),
        SCENARIO(clone_stack_with_shared_files),
    };

    (void)argc;
    return run_scenarios(scenarios, COUNT(scenarios), argv);
}
