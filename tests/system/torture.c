/*
 * usage: torture [--seconds N] [--seed S] [--retune] [--passing]
 *
 * Run it with TIER_HEAP=all, a tiny TIER_FAST and a short TIER_INTERVAL. The seed fixes each
 * worker's operations, though not how they interleave. --retune keeps changing the settings.
 * --passing is for settings under which misses pass through windows, and fails if none did.
 */
#include "torture.h"

#include <errno.h>
#include <getopt.h>
#include <inttypes.h>
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/time.h>
#include <time.h>
#include <unistd.h>

#include <tier.h>

#include "support/cold.h"

#define STALL_S 60
#define SIGNAL_PERIOD_US 10000

/* However slow the machine, a run is long enough to prove something. */
#ifndef MIN_STEPS
#define MIN_STEPS 300
#endif

struct shared_page *shared;

static struct worker workers[WORKERS];
static uint64_t seed = 1;
static bool retuning, passing;
static atomic_bool stop;
static atomic_bool finished[WORKERS];

void worker_fail(const struct worker *worker, const char *format, ...)
{
    int error = errno;
    va_list list;

    dprintf(STDERR_FILENO, "seed %" PRIu64 ", worker %u, fork depth %u, errno %d: ", seed,
            worker->number, worker->fork_depth, error);
    va_start(list, format);
    vdprintf(STDERR_FILENO, format, list);
    va_end(list);
    dprintf(STDERR_FILENO, "\n");
    for (uint64_t back = 0; back < HISTORY && back < worker->steps; back++) {
        const struct step *step = &worker->history[(worker->steps - back) % HISTORY];

        dprintf(STDERR_FILENO, "  step %" PRIu64 ": %s, region %td, pages %zu to %zu\n",
                worker->steps - back, step->name, step->region - worker->regions, step->first_page,
                step->first_page + step->pages - 1);
    }
    abort();
}

/* Interrupts the workers anywhere, and touches memory that may be cold. */
static void read_in_handler(int number)
{
    static atomic_uint turn;
    size_t page = (turn += 61) % SHARED_PAGES;

    (void)number;
    if (!is_text(shared[page].text, sizeof(shared->text), page))
        abort();
}

static void *work(void *argument)
{
    struct worker *worker = argument;

    worker_begin(worker);
    while (!stop || worker->steps < MIN_STEPS)
        worker_step(worker);
    worker_verify(worker);
    finished[worker->number] = true;
    return NULL;
}

static uint64_t now_ms(void)
{
    struct timespec now;

    clock_gettime(CLOCK_MONOTONIC, &now);
    return (uint64_t)now.tv_sec * 1000 + (uint64_t)now.tv_nsec / 1000000;
}

static void retune(void)
{
    static const char *const changes[][2] = {{"policy", "auto"},
                                             {"policy", "nomad"},
                                             {"policy", "multiclock"},
                                             {"policy", "tpp"},
                                             {"policy", "lru"},
                                             {"policy", "lfu"},
                                             {"policy", "random"},
                                             {"policy", "amp"},
                                             {"policy", "waterfall"},
                                             {"policy", "analytical"},
                                             {"fast", "2M"},
                                             {"fast", "25%"},
                                             {"fast", "none"},
                                             {"shadow", "on"},
                                             {"shadow", "off"},
                                             {"migration", "blocking"},
                                             {"migration", "transactional"},
                                             {"slowdown", "50%"}};
    static size_t turn;
    const char *const *change = changes[(seed + 7 * turn++) % (sizeof(changes) / sizeof(*changes))];

    assert_int_equal(tier_set(change[0], change[1]), 0);
}

/* Ends the run on time, and turns a hang into a report. */
static void supervise(uint64_t seconds)
{
    uint64_t began_ms = now_ms(), seen_steps[WORKERS] = {0}, seen_ms[WORKERS] = {0};

    for (bool running = true; running;) {
        uint64_t elapsed_ms = now_ms() - began_ms;

        stop = elapsed_ms >= seconds * 1000;
        running = false;
        for (size_t index = 0; index < WORKERS; index++) {
            running |= !finished[index];
            if (finished[index] || workers[index].steps != seen_steps[index]) {
                seen_steps[index] = workers[index].steps;
                seen_ms[index] = elapsed_ms;
            }
            if (elapsed_ms - seen_ms[index] > STALL_S * UINT64_C(1000))
                worker_fail(&workers[index], "no progress for %d seconds", STALL_S);
        }
        if (retuning)
            retune();
        nanosleep(&(struct timespec){.tv_nsec = 50000000}, NULL);
    }
}

static bool parse_options(int argc, char **argv, uint64_t *seconds)
{
    static const struct option options[] = {{"seconds", required_argument, NULL, 't'},
                                            {"seed", required_argument, NULL, 's'},
                                            {"retune", no_argument, NULL, 'r'},
                                            {"passing", no_argument, NULL, 'p'},
                                            {0}};

    for (int option; (option = getopt_long(argc, argv, "", options, NULL)) != -1;) {
        char *end;

        if (option == '?')
            return false;
        retuning |= option == 'r';
        passing |= option == 'p';
        if (option == 'r' || option == 'p')
            continue;
        *(option == 't' ? seconds : &seed) = strtoull(optarg, &end, 0);
        if (end == optarg || *end)
            return false;
    }
    return optind == argc;
}

static void start_signals(void)
{
    const struct timeval period = {.tv_usec = SIGNAL_PERIOD_US};
    sigset_t only_alarm;

    sigemptyset(&only_alarm);
    sigaddset(&only_alarm, SIGALRM);
    pthread_sigmask(SIG_BLOCK, &only_alarm, NULL);
    sigaction(SIGALRM, &(struct sigaction){.sa_handler = read_in_handler, .sa_flags = SA_RESTART},
              NULL);
    setitimer(ITIMER_REAL, &(struct itimerval){period, period}, NULL);
}

int main(int argc, char **argv)
{
    uint64_t seconds = 2, steps = 0, absent_pages = 0;
    pthread_t threads[WORKERS];

    if (!parse_options(argc, argv, &seconds)) {
        fprintf(stderr, "usage: %s [--seconds N] [--seed S] [--retune] [--passing]\n", argv[0]);
        return 2;
    }
    require_engine();
    shared =
        mmap(NULL, SHARED_PAGES * PAGE, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    assert_ptr_not_equal(shared, MAP_FAILED);
    for (size_t page = 0; page < SHARED_PAGES; page++)
        fill_text(shared[page].text, sizeof(shared->text), page);

    for (unsigned index = 0; index < WORKERS; index++) {
        workers[index].number = index;
        workers[index].random = seed * WORKERS + index;
        assert_int_equal(pthread_create(&threads[index], NULL, work, &workers[index]), 0);
    }
    start_signals();
    supervise(seconds);
    for (size_t index = 0; index < WORKERS; index++) {
        pthread_join(threads[index], NULL);
        steps += workers[index].steps;
        absent_pages += workers[index].absent_pages;
    }

    printf("seed %" PRIu64 ": %" PRIu64 " steps, %" PRIu64 " evicted pages checked, %" PRIu64
           " faults, %" PRIu64 " demotions, %" PRIu64 " commits, %" PRIu64 " aborts\n",
           seed, steps, absent_pages, counter("faults"), counter("demotions"),
           counter("tx_commits"), counter("tx_aborts"));
    /* Only a window demotes without a transaction, where there is one compressed tier. */
    if (passing && counter("demotions") <= counter("tx_commits"))
        return EXIT_FAILURE;
    return absent_pages > 0 ? EXIT_SUCCESS : EXIT_FAILURE;
}
