/*
 * Calls, locks and signals in several threads, while another evicts all their memory without pause.
 */
#include <signal.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/uio.h>
#include <unistd.h>

#include "harness.h"

#define WORKERS 3
#define SWEEPS 150
#define MESSAGE_BYTES 6000

static struct shared {
    pthread_mutex_t mutex;
    unsigned long rounds;
    char text[DATA_BYTES];
    struct worker {
        char out[MESSAGE_BYTES];
        struct iovec vector[2];
        char in[MESSAGE_BYTES];
    } workers[WORKERS];
} * shared;

static atomic_bool done;
static atomic_ulong rounds;

static void read_text(int number)
{
    (void)number;
    assert_true(is_text(shared->text, DATA_BYTES, 1));
}

static void *work(void *argument)
{
    struct worker *own = argument;
    int ends[2];

    assert_int_equal(socketpair(AF_UNIX, SOCK_DGRAM, 0, ends), 0);
    own->vector[0] = (struct iovec){own->in, 100};
    own->vector[1] = (struct iovec){own->in + 100, MESSAGE_BYTES - 100};
    for (uint64_t seed = 0; !done; seed++) {
        fill_text(own->out, MESSAGE_BYTES, seed);
        assert_int_equal(write(ends[0], own->out, MESSAGE_BYTES), MESSAGE_BYTES);
        pthread_mutex_lock(&shared->mutex);
        shared->rounds++;
        usleep(1); /* so that others sleep on the mutex, and buffers have time to go */
        pthread_mutex_unlock(&shared->mutex);
        assert_int_equal(readv(ends[1], own->vector, 2), MESSAGE_BYTES);
        assert_true(is_text(own->in, MESSAGE_BYTES, seed));
        rounds++;
    }
    return NULL;
}

static void storm(void)
{
    struct sigaction action = {.sa_handler = read_text, .sa_flags = SA_RESTART};
    pthread_t threads[WORKERS];
    int sweeps = 0;

    shared = memset(managed(sizeof(*shared)), 0, sizeof(*shared));
    fill_text(shared->text, DATA_BYTES, 1);
    sigfillset(&action.sa_mask);
    sigaction(SIGUSR1, &action, NULL);
    for (int i = 0; i < WORKERS; i++)
        assert_int_equal(pthread_create(&threads[i], NULL, work, &shared->workers[i]), 0);
    /* A sweep counts only if it took pages from the workers. */
    while (sweeps < SWEEPS) {
        size_t before = resident_pages(shared->workers, sizeof(shared->workers));

        try_to_evict(shared, sizeof(*shared));
        sweeps += resident_pages(shared->workers, sizeof(shared->workers)) < before;
        pthread_kill(threads[sweeps % WORKERS], SIGUSR1);
    }
    done = true;
    for (int i = 0; i < WORKERS; i++)
        pthread_join(threads[i], NULL);
    assert_int_equal(shared->rounds, rounds);
}

int main(int argc, char **argv)
{
    static const struct scenario scenarios[] = {SCENARIO(storm)};

    (void)argc;
    return run_scenarios(scenarios, COUNT(scenarios), argv);
}
