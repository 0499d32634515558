/* Serving a fault depends on nothing that the program may take away or share. */
#include <errno.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <ucontext.h>
#include <unistd.h>

#include <tier.h>

#include "../interpose/harness.h"
#include "support/cpu.h"

#define STACK_BYTES (128UL << 10)
#define STACK_AUTODISARM ((int)(1U << 31))
#define READERS 4
#define READER_BYTES (1UL << 20)

static char alternate[STACK_BYTES];

static void use_alternate(void *start, size_t bytes, int flags)
{
    assert_int_equal(sigaltstack(&(stack_t){start, flags, bytes}, NULL), 0);
}

static bool is_on_alternate(const void *frame)
{
    return (uintptr_t)frame - (uintptr_t)alternate < sizeof(alternate);
}

static void handle(int number, void (*handler)(int, siginfo_t *, void *), int flags)
{
    struct sigaction action = {.sa_sigaction = handler, .sa_flags = SA_SIGINFO | flags};

    assert_int_equal(sigaction(number, &action, NULL), 0);
}

static void touch_cold_memory(void)
{
    assert_true(is_text(cold_text(DATA_BYTES, 1), DATA_BYTES, 1));
}

static void *read_on_shared_stack(void *text)
{
    use_alternate(alternate, sizeof(alternate), 0);
    return is_text(text, READER_BYTES, 1) ? text : NULL;
}

/* As in Varnish. That is harmless while only a crash handler would use it. */
static void threads_share_an_alternate_stack(void)
{
    pthread_t threads[READERS];
    void *result;

    memset(alternate, 'x', sizeof(alternate));
    for (int i = 0; i < READERS; i++)
        assert_int_equal(
            pthread_create(&threads[i], NULL, read_on_shared_stack, cold_text(READER_BYTES, 1)), 0);
    for (int i = 0; i < READERS; i++)
        assert_true(pthread_join(threads[i], &result) == 0 && result);
    for (size_t at = 0; at < sizeof(alternate); at++)
        assert_int_equal(alternate[at], 'x');
}

static void the_alternate_stack_is_unusable(void)
{
    char *page = mmap(NULL, STACK_BYTES, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);

    use_alternate(page, STACK_BYTES, 0);
    touch_cold_memory();
}

static void bad_alternate_stacks_are_refused(void)
{
    assert_true(sigaltstack(&(stack_t){alternate, 0, 100}, NULL) == -1 && errno == ENOMEM);
    assert_true(sigaltstack(&(stack_t){alternate, 4, STACK_BYTES}, NULL) == -1 && errno == EINVAL);
}

static char *volatile outer_frame, *volatile inner_frame;

static void inner(int number, siginfo_t *info, void *context)
{
    (void)context;
    assert_int_equal(info->si_signo, number);
    inner_frame = __builtin_frame_address(0);
    touch_cold_memory();
}

static void outer(int number, siginfo_t *info, void *context)
{
    stack_t seen;

    (void)number;
    (void)info;
    outer_frame = __builtin_frame_address(0);
    assert_ptr_equal(((ucontext_t *)context)->uc_stack.ss_sp, alternate);
    assert_true(sigaltstack(NULL, &seen) == 0 && seen.ss_flags == SS_ONSTACK);
    assert_true(sigaltstack(&(stack_t){.ss_flags = SS_DISABLE}, NULL) == -1 && errno == EPERM);
    touch_cold_memory();
    raise(SIGUSR2);
}

static void handlers_nest_on_the_alternate_stack(void)
{
    struct sigaction old;
    stack_t seen;

    use_alternate(alternate, sizeof(alternate), 0);
    handle(SIGUSR1, outer, SA_ONSTACK);
    handle(SIGUSR2, inner, SA_ONSTACK);
    raise(SIGUSR1);
    assert_true(is_on_alternate(outer_frame) && is_on_alternate(inner_frame));
    assert_true(inner_frame < outer_frame);
    assert_true(sigaltstack(NULL, &seen) == 0 && seen.ss_flags == 0 && seen.ss_sp == alternate);
    assert_true(sigaction(SIGUSR1, NULL, &old) == 0 && old.sa_sigaction == outer);
    assert_ptr_equal(signal(SIGUSR2, SIG_DFL), inner);
    /* The return from those handlers has not given their stack to our faults. */
    memset(alternate, 0, sizeof(alternate));
    touch_cold_memory();
    assert_memory_equal(alternate, alternate + 1, sizeof(alternate) - 1);
}

static void disarmed(int number, siginfo_t *info, void *context)
{
    stack_t seen;

    assert_true(sigaltstack(NULL, &seen) == 0 && seen.ss_flags == SS_DISABLE);
    inner(number, info, context);
}

static void an_alternate_stack_disarms_itself(void)
{
    stack_t seen;

    use_alternate(alternate, sizeof(alternate), STACK_AUTODISARM);
    handle(SIGUSR1, disarmed, SA_ONSTACK);
    raise(SIGUSR1);
    assert_true(is_on_alternate(inner_frame));
    assert_true(sigaltstack(NULL, &seen) == 0 && seen.ss_flags == STACK_AUTODISARM);
    assert_ptr_equal(seen.ss_sp, alternate);
}

static void the_cycle_counter_is_forbidden(void)
{
    char *text = cold_text(DATA_BYTES, 1);

    if (prctl(PR_SET_TSC, PR_TSC_SIGSEGV) != 0)
        skip_scenario("this machine cannot forbid the time-stamp counter");
    assert_true(is_text(text, DATA_BYTES, 1));
    make_cold(text, DATA_BYTES);
    assert_true(is_text(text, DATA_BYTES, 1));
}

static atomic_int handled, handler_tid, sender_pid;

static void note_thread(int number, siginfo_t *info, void *context)
{
    (void)number;
    (void)context;
    handler_tid = gettid();
    sender_pid = info->si_code == SI_USER ? info->si_pid : 0;
    handled++;
}

static void *send_to_process(void *first_thread)
{
    assert_int_equal(pthread_join(*(pthread_t *)first_thread, NULL), 0);
    for (int round = 0; round < 8; round++) {
        assert_int_equal(kill(getpid(), round % 2 ? SIGSEGV : SIGBUS), 0);
        while (handled == round)
            usleep(200);
        assert_int_equal(handler_tid, gettid());
        assert_int_equal(sender_pid, getpid());
        touch_cold_memory();
    }
    _exit(0);
}

/* With the first thread gone, the kernel tries the others in the order of their start. */
static void a_sent_fault_signal_reaches_the_programs_thread(void)
{
    static pthread_t first_thread;
    pthread_t thread;

    first_thread = pthread_self();
    touch_cold_memory();
    handle(SIGSEGV, note_thread, 0);
    handle(SIGBUS, note_thread, 0);
    assert_int_equal(pthread_create(&thread, NULL, send_to_process, &first_thread), 0);
    pthread_exit(NULL);
}

static char *handlers_text;

static void count_and_evict(int number, siginfo_t *info, void *context)
{
    assert_true(is_text(handlers_text, DATA_BYTES, 2));
    make_cold(handlers_text, DATA_BYTES);
    note_thread(number, info, context);
}

static void *send_to_thread(void *target)
{
    for (int round = 0; round < 100; round++) {
        assert_int_equal(pthread_kill(*(pthread_t *)target, SIGSEGV), 0);
        while (handled == round)
            usleep(50);
    }
    return NULL;
}

/* The handler needs the very locks that tier_move holds. */
static void a_sent_fault_signal_waits_for_our_locks(void)
{
    char *memory = managed(2 * READER_BYTES);
    pthread_t self = pthread_self(), thread;

    handlers_text = memory + READER_BYTES;
    fill_text(memory, READER_BYTES, 1);
    fill_text(handlers_text, DATA_BYTES, 2);
    make_cold(handlers_text, DATA_BYTES);
    handle(SIGSEGV, count_and_evict, 0);
    assert_int_equal(pthread_create(&thread, NULL, send_to_thread, &self), 0);
    while (handled < 100) {
        make_cold(memory, READER_BYTES / 8);
        assert_int_equal(tier_move(memory, READER_BYTES / 8, 0), 0);
    }
    assert_true(is_text(memory, READER_BYTES, 1));
}

/* libtier's mask is in force for a few instructions before and after its thread counts as inside.
 */
static void a_fault_signal_sent_as_a_call_begins_is_not_lost(void)
{
    const uint64_t ours = ~(UINT64_C(1) << (SIGSEGV - 1) | UINT64_C(1) << (SIGBUS - 1));
    char *memory = managed(DATA_BYTES);
    uint64_t saved = 0;

    touch_cold_memory();
    handle(SIGSEGV, note_thread, 0);
    for (int round = 1; round <= 3; round++) {
        cpu_system_call(SYS_rt_sigprocmask, SIG_SETMASK, (long)&ours, (long)&saved, sizeof(ours), 0,
                        0);
        bare_system_call(SYS_tgkill, getpid(), gettid(), SIGSEGV);
        cpu_system_call(SYS_rt_sigprocmask, SIG_SETMASK, (long)&saved, 0, sizeof(saved), 0, 0);
        assert_int_equal(tier_move(memory, DATA_BYTES, 0), 0);
        assert_int_equal(handled, round);
    }
}

int main(int argc, char **argv)
{
    static const struct scenario scenarios[] = {
        SCENARIO(threads_share_an_alternate_stack),
        SCENARIO(the_alternate_stack_is_unusable),
        SCENARIO(bad_alternate_stacks_are_refused),
        SCENARIO(handlers_nest_on_the_alternate_stack),
        SCENARIO(an_alternate_stack_disarms_itself),
        SCENARIO(the_cycle_counter_is_forbidden),
        SCENARIO(a_sent_fault_signal_reaches_the_programs_thread),
        SCENARIO(a_sent_fault_signal_waits_for_our_locks),
        SCENARIO(a_fault_signal_sent_as_a_call_begins_is_not_lost),
    };

    (void)argc;
    return run_scenarios(scenarios, COUNT(scenarios), argv);
}
