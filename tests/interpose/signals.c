/* The program's handlers and masks, beside libtier's use of SIGSEGV and SIGBUS. */
#include <errno.h>
#include <execinfo.h>
#include <poll.h>
#include <semaphore.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <time.h>
#include <ucontext.h>
#include <unistd.h>

#include "harness.h"
#include "support/cpu.h"

static sigjmp_buf recovery;
static volatile int calls;
static siginfo_t seen;
static sigset_t mask_in_handler;

/* Memory that some handler or thread is to read. */
static char *text;
static volatile bool text_was_right;

static void touch_cold_memory(void)
{
    assert_true(is_text(cold_text(DATA_BYTES, 1), DATA_BYTES, 1));
}

static void record(int number, siginfo_t *info, void *context)
{
    (void)number;
    (void)context;
    calls++;
    seen = *info;
    sigprocmask(SIG_BLOCK, NULL, &mask_in_handler);
    text_was_right = text && is_text(text, DATA_BYTES, 1);
}

static void record_and_leave(int number, siginfo_t *info, void *context)
{
    record(number, info, context);
    siglongjmp(recovery, 1);
}

static void handle(int number, void (*handler)(int, siginfo_t *, void *), int flags)
{
    struct sigaction action = {.sa_sigaction = handler, .sa_flags = SA_SIGINFO | flags};

    assert_int_equal(sigaction(number, &action, NULL), 0);
}

static sigset_t set_of(int number)
{
    sigset_t set;

    sigemptyset(&set);
    sigaddset(&set, number);
    return set;
}

static bool is_blocked(int number)
{
    sigset_t mask;

    assert_int_equal(pthread_sigmask(SIG_BLOCK, NULL, &mask), 0);
    return sigismember(&mask, number);
}

static void block_all(void)
{
    sigset_t all;

    sigfillset(&all);
    sigdelset(&all, SIGALRM);
    assert_int_equal(sigprocmask(SIG_BLOCK, &all, NULL), 0);
}

/* Managed memory that was cold when the program closed it. */
static char *closed_page(int protection)
{
    char *page = managed(page_bytes());

    fill_text(page, page_bytes(), 1);
    make_cold(page, page_bytes());
    assert_int_equal(mprotect(page, page_bytes(), protection), 0);
    return page;
}

static char *page_past_end_of_file(void)
{
    return mmap(NULL, page_bytes(), PROT_WRITE, MAP_SHARED, memfd_create("empty", 0), 0);
}

static void poke(char *address)
{
    *(volatile char *)address = 1;
}

static void assert_own_fault(char *address, int number, int code)
{
    int before = calls;

    if (!sigsetjmp(recovery, 1))
        poke(address);
    assert_int_equal(calls, before + 1);
    assert_int_equal(seen.si_signo, number);
    assert_int_equal(seen.si_code, code);
    assert_ptr_equal(seen.si_addr, address);
}

static void assert_handler_sees_only_its_own(void)
{
    touch_cold_memory();
    assert_int_equal(calls, 0);
    text = cold_text(DATA_BYTES, 1);
    assert_own_fault((char *)24, SIGSEGV, SEGV_MAPERR);
    assert_true(text_was_right);
    assert_true(sigismember(&mask_in_handler, SIGSEGV) && !sigismember(&mask_in_handler, SIGBUS));
    assert_false(is_blocked(SIGSEGV));
    assert_own_fault(closed_page(PROT_NONE) + 5, SIGSEGV, SEGV_ACCERR);
    assert_own_fault(closed_page(PROT_READ) + 5, SIGSEGV, SEGV_ACCERR);
    assert_own_fault(page_past_end_of_file(), SIGBUS, BUS_ADRERR);
    assert_own_fault(page_past_end_of_file(), SIGBUS, BUS_ADRERR);
}

static void handler_installed_late(void)
{
    struct sigaction old;

    touch_cold_memory();
    assert_int_equal(sigaction(SIGSEGV, NULL, &old), 0);
    assert_ptr_equal(old.sa_handler, SIG_DFL);
    handle(SIGSEGV, record_and_leave, 0);
    handle(SIGBUS, record_and_leave, 0);
    assert_handler_sees_only_its_own();
    assert_int_equal(sigaction(SIGSEGV, NULL, &old), 0);
    assert_ptr_equal(old.sa_sigaction, record_and_leave);
}

/* This runs before the constructor of any library. */
static void install_early(int argc, char **argv)
{
    if (argc > 1 && strcmp(argv[1], "handler_installed_early") == 0) {
        handle(SIGSEGV, record_and_leave, 0);
        handle(SIGBUS, record_and_leave, 0);
    }
}

__attribute__((section(".preinit_array"), used)) static void (*early)(int, char **) = install_early;

static void handler_installed_early(void)
{
    assert_handler_sees_only_its_own();
}

static void open_page(int number, siginfo_t *info, void *context)
{
    record(number, info, context);
    mprotect(info->si_addr, 1, PROT_READ | PROT_WRITE);
}

/* As a garbage collector's write barrier does. */
static void handler_repairs_and_returns(void)
{
    char *page = closed_page(PROT_READ);
    double before = (double)getpid() / 3, after;

    handle(SIGSEGV, open_page, 0);
    after = store_beside(page, before);
    assert_int_equal(calls, 1);
    assert_memory_equal(&before, &after, sizeof(before));
    assert_false(is_blocked(SIGSEGV));
    make_cold(page, page_bytes());
    assert_int_equal(page[0], 1);
}

static void *frames[16];

static void trace(int number, siginfo_t *info, void *context)
{
    void *fault = faulting_instruction(context);

    for (int i = backtrace(frames, COUNT(frames)); i-- > 0;)
        if (frames[i] == fault)
            record_and_leave(number, info, context);
    abort();
}

static void handler_can_trace_the_fault(void)
{
    handle(SIGSEGV, trace, 0);
    assert_own_fault(closed_page(PROT_NONE), SIGSEGV, SEGV_ACCERR);
}

static void count(int number)
{
    (void)number;
    calls++;
}

static void older_ways_to_install(void)
{
    struct {
        void (*handler)(int);
        unsigned long flags, restorer, mask;
    } old;

    assert_ptr_equal(signal(SIGSEGV, count), SIG_DFL);
    touch_cold_memory();
    assert_ptr_equal(sysv_signal(SIGSEGV, count), count);
    touch_cold_memory();
    assert_int_equal(syscall(SYS_rt_sigaction, SIGSEGV, NULL, &old, sizeof(long)), 0);
    assert_ptr_equal(old.handler, count);
    assert_int_equal(calls, 0);
    raise(SIGSEGV);
    assert_int_equal(calls, 1);
    assert_ptr_equal(signal(SIGSEGV, SIG_IGN), SIG_DFL);
    raise(SIGSEGV);
    touch_cold_memory();
}

static void no_defer(void)
{
    handle(SIGSEGV, record_and_leave, SA_NODEFER);
    assert_own_fault(closed_page(PROT_NONE), SIGSEGV, SEGV_ACCERR);
    assert_false(sigismember(&mask_in_handler, SIGSEGV));
}

static void crash(void)
{
    touch_cold_memory();
    poke(closed_page(PROT_NONE));
}

static void crash_past_end_of_file(void)
{
    touch_cold_memory();
    poke(page_past_end_of_file());
}

static void crash_by_running_cold_data(void)
{
    ((void (*)(void))cold_text(DATA_BYTES, 1))();
}

static void crash_while_ignored(void)
{
    signal(SIGSEGV, SIG_IGN);
    crash();
}

static void crash_while_blocked(void)
{
    handle(SIGSEGV, open_page, 0);
    block_all();
    crash();
}

static void crash_after_one_shot_handler(void)
{
    handle(SIGSEGV, record, (int)SA_RESETHAND);
    crash();
}

static void killed(void)
{
    touch_cold_memory();
    kill(getpid(), SIGSEGV);
}

static void sent_while_blocked(void)
{
    sigset_t fault = set_of(SIGSEGV), pending;
    int number;

    handle(SIGSEGV, record, 0);
    sigprocmask(SIG_BLOCK, &fault, NULL);
    assert_int_equal(sigqueue(getpid(), SIGSEGV, (union sigval){.sival_int = 7}), 0);
    touch_cold_memory();
    assert_true(sigpending(&pending) == 0 && sigismember(&pending, SIGSEGV));
    assert_int_equal(calls, 0);
    sigprocmask(SIG_UNBLOCK, &fault, NULL);
    assert_int_equal(calls, 1);
    assert_int_equal(seen.si_code, SI_QUEUE);
    assert_int_equal(seen.si_value.sival_int, 7);

    sigprocmask(SIG_BLOCK, &fault, NULL);
    raise(SIGSEGV);
    assert_true(sigwait(&fault, &number) == 0 && number == SIGSEGV);
    raise(SIGSEGV);
    sigemptyset(&pending);
    assert_true(sigsuspend(&pending) == -1 && errno == EINTR);
    assert_int_equal(calls, 2);
    assert_true(is_blocked(SIGSEGV));
}

static void *check_blocked_thread(void *unused)
{
    touch_cold_memory();
    assert_true(is_blocked(SIGSEGV) && is_blocked(SIGBUS));
    return unused;
}

static void blocked_signals(void)
{
    sigset_t bus = set_of(SIGBUS);
    uint64_t all = ~UINT64_C(0);
    pthread_t thread;

    block_all();
    check_blocked_thread(NULL);
    assert_int_equal(pthread_create(&thread, NULL, check_blocked_thread, NULL), 0);
    pthread_join(thread, NULL);
    sigprocmask(SIG_UNBLOCK, &bus, NULL);
    assert_true(is_blocked(SIGSEGV) && !is_blocked(SIGBUS));
    sigprocmask(SIG_SETMASK, &bus, NULL);
    assert_true(!is_blocked(SIGSEGV) && is_blocked(SIGBUS) && !is_blocked(SIGSTKFLT));
    assert_int_equal(syscall(SYS_rt_sigprocmask, SIG_SETMASK, &all, NULL, sizeof(all)), 0);
    check_blocked_thread(NULL);
}

static void blocked_by_thread_attribute(void)
{
    pthread_attr_t *attributes = managed(sizeof(*attributes));
    pthread_t thread;
    sigset_t all;

    sigfillset(&all);
    pthread_attr_init(attributes);
    pthread_attr_setsigmask_np(attributes, &all);
    make_cold(attributes, sizeof(*attributes));
    assert_int_equal(pthread_create(&thread, attributes, check_blocked_thread, NULL), 0);
    pthread_join(thread, NULL);
}

static void blocked_across_exec(void)
{
    if (getenv("AFTER_EXEC")) {
        check_blocked_thread(NULL);
        return;
    }
    block_all();
    putenv(cold_string("AFTER_EXEC=1"));
    execl("/proc/self/exe", "signals", __func__, NULL);
    fail();
}

static void blocked_in_a_handler(void)
{
    struct sigaction action = {.sa_sigaction = record, .sa_flags = SA_SIGINFO}, old;

    sigfillset(&action.sa_mask);
    assert_int_equal(sigaction(SIGUSR1, &action, NULL), 0);
    text = cold_text(DATA_BYTES, 1);
    raise(SIGUSR1);
    assert_true(text_was_right && sigismember(&mask_in_handler, SIGSEGV));
    assert_false(is_blocked(SIGSEGV));
    assert_true(sigaction(SIGUSR1, NULL, &old) == 0 && sigismember(&old.sa_mask, SIGSEGV));
}

static void blocked_while_waiting(void)
{
    sigset_t user = set_of(SIGUSR1), others;

    sigfillset(&others);
    sigdelset(&others, SIGUSR1);
    handle(SIGUSR1, record, 0);
    sigprocmask(SIG_BLOCK, &user, NULL);
    for (int way = 0; way < 3; way++) {
        text = cold_text(DATA_BYTES, 1);
        text_was_right = false;
        raise(SIGUSR1);
        assert_int_equal(way == 0   ? sigsuspend(&others)
                         : way == 1 ? ppoll(NULL, 0, NULL, &others)
                                    : pselect(0, NULL, NULL, NULL, NULL, &others),
                         -1);
        assert_true(text_was_right && sigismember(&mask_in_handler, SIGSEGV));
        assert_false(is_blocked(SIGSEGV));
    }
}

static void on_timer(union sigval finished)
{
    text_was_right = is_text(text, DATA_BYTES, 1);
    sem_post(finished.sival_ptr);
}

static void blocked_in_a_timer_thread(void)
{
    static sem_t finished;
    struct sigevent event = {.sigev_notify = SIGEV_THREAD, .sigev_value.sival_ptr = &finished};
    timer_t timer;

    event.sigev_notify_function = on_timer;
    sem_init(&finished, 0, 0);
    text = cold_text(DATA_BYTES, 1);
    assert_int_equal(timer_create(CLOCK_MONOTONIC, &event, &timer), 0);
    assert_int_equal(timer_settime(timer, 0, COLD(struct itimerspec, {0, 0}, {0, 1}), NULL), 0);
    sem_wait(&finished);
    assert_true(text_was_right);
}

/* A thread of ours that took any of these would end the process. */
static void our_threads_take_no_signal(void)
{
    const int numbers[] = {SIGTERM, SIGUSR1, SIGPIPE, SIGRTMIN, SIGRTMAX};

    touch_cold_memory();
    block_all();
    for (size_t i = 0; i < COUNT(numbers); i++) {
        sigset_t set = set_of(numbers[i]);

        kill(getpid(), numbers[i]);
        touch_cold_memory();
        assert_int_equal(sigwaitinfo(&set, cold_zeros(sizeof(siginfo_t))), numbers[i]);
    }
}

int main(int argc, char **argv)
{
    static const struct scenario scenarios[] = {
        SCENARIO(handler_installed_late),
        SCENARIO(handler_installed_early),
        SCENARIO(handler_repairs_and_returns),
        SCENARIO(handler_can_trace_the_fault),
        SCENARIO(older_ways_to_install),
        SCENARIO(no_defer),
        FATAL_SCENARIO(crash, SIGSEGV),
        FATAL_SCENARIO(crash_past_end_of_file, SIGBUS),
        FATAL_SCENARIO(crash_by_running_cold_data, SIGSEGV),
        FATAL_SCENARIO(crash_while_ignored, SIGSEGV),
        FATAL_SCENARIO(crash_while_blocked, SIGSEGV),
        FATAL_SCENARIO(crash_after_one_shot_handler, SIGSEGV),
        FATAL_SCENARIO(killed, SIGSEGV),
        SCENARIO(sent_while_blocked),
        SCENARIO(blocked_signals),
        SCENARIO(blocked_by_thread_attribute),
        SCENARIO(blocked_across_exec),
        SCENARIO(blocked_in_a_handler),
        SCENARIO(blocked_while_waiting),
        SCENARIO(blocked_in_a_timer_thread),
        SCENARIO(our_threads_take_no_signal),
    };

    (void)argc;
    return run_scenarios(scenarios, COUNT(scenarios), argv);
}
