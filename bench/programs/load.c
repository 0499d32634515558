/*
 * A load client for Redis and Memcached that checks every byte of every reply.
 *
 *     load redis|memcached SOCKET RECORDS VALUE_BYTES [COMMAND]...
 *
 * With VALUE_BYTES 0 each value is one record; otherwise it is that much of their text. Keys take
 * the records in turn, so that the repeats of one lie the whole file apart in the server's heap.
 *
 *     load FIRST END      stores the keys from FIRST up to END
 *     verify FIRST END    reads them back
 *     run WORKLOAD MS     runs a workload on the keys loaded or verified so far
 *     latency             percentiles of the requests that were run since the last time
 *
 * `run` keeps the server saturated. paced.h has the commands for a load at a fixed rate.
 */
#include <err.h>
#include <inttypes.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "keys.h"
#include "paced.h"

/* Enough unpipelined clients that the server never waits for a request. */
#define CLIENTS 8
#define TIMEOUT_MS 60000

struct workload {
    const char *name;
    uint64_t (*pick)(void);
    double update_share, insert_share;
    bool reads_first; /* an update reads the value before it writes it */
};

struct client {
    struct connection connection;
    uint64_t sent_ns;
    bool writing;
    bool will_write; /* once the read under way has been answered */
};

static struct client clients[CLIENTS];
static struct keys keys;
static uint64_t seed = 1;

static uint64_t pick_uniform(void)
{
    return random_next(&seed) % keys.count;
}

static uint64_t pick_newest(void)
{
    return keys.count - 1 - random_next(&seed) % (keys.count / 20);
}

static uint64_t pick_zipf(void)
{
    return scatter(random_zipf(&seed, keys.count, YCSB_SKEW), keys.count);
}

static uint64_t pick_latest(void)
{
    return keys.count - 1 - random_zipf(&seed, keys.count, YCSB_SKEW);
}

static uint64_t pick_gaussian(void)
{
    return random_gaussian(&seed, keys.count);
}

static const struct workload workloads[] = {
    {"newest", pick_newest, 0, 0, false},    {"gaussian", pick_gaussian, 0, 0, false},
    {"uniform", pick_uniform, 0, 0, false},  {"ycsb-a", pick_zipf, 0.5, 0, false},
    {"ycsb-b", pick_zipf, 0.05, 0, false},   {"ycsb-c", pick_zipf, 0, 0, false},
    {"ycsb-d", pick_latest, 0, 0.05, false}, {"ycsb-f", pick_zipf, 0.5, 0, true},
    {"ycsb-w", pick_zipf, 1, 0, false},
};

static void report(uint64_t operations, uint64_t absent, uint64_t start_ns)
{
    printf("{\"operations\": %" PRIu64 ", \"ns\": %" PRIu64 ", \"keys\": %" PRIu64
           ", \"absent\": %" PRIu64 "}\n",
           operations, now_ns() - start_ns, keys.count, absent);
}

static void sweep(char **range, bool write)
{
    uint64_t first = parse_count(range[0]), end = parse_count(range[1]), start_ns = now_ns();
    struct connection *connection = &clients[0].connection;

    if (first > end || end > MAX_KEYS)
        errx(2, "keys run upwards from 0 to at most %zu", MAX_KEYS);
    connection->keys_may_vanish = keys.may_vanish;
    connection->absent = 0;
    for (uint64_t key = first; key < end;) {
        while (key < end && connection->pending < MAX_PIPELINE)
            keys_queue(&keys, connection, key++, write);
        connection_send(connection);
        while (!connection_receive(connection))
            continue;
    }
    if (end > keys.count)
        keys.count = end;
    report(end - first, connection->absent, start_ns);
}

static void load(char **arguments)
{
    sweep(arguments, true);
}

static void verify(char **arguments)
{
    sweep(arguments, false);
}

/* The server may order requests of different clients either way, so no write overlaps another. */
static bool would_race(uint64_t key, bool write)
{
    for (const struct client *other = clients; other < clients + CLIENTS; other++)
        if (other->connection.pending && other->connection.replies[0].key == key &&
            (write || other->writing))
            return true;
    return false;
}

static void send_request(struct client *client, uint64_t key, bool write)
{
    keys_queue(&keys, &client->connection, key, write);
    client->sent_ns = now_ns();
    connection_send(&client->connection);
}

static void issue(struct client *client, const struct workload *workload)
{
    double kind = random_share(&seed);
    uint64_t key;

    client->writing = kind < workload->update_share + workload->insert_share;
    client->will_write = client->writing && workload->reads_first;
    if (kind < workload->insert_share && keys.count < MAX_KEYS) {
        key = keys.count++;
    } else {
        do
            key = workload->pick();
        while (would_race(key, client->writing));
        keys.versions[key] += client->writing && !client->will_write;
    }
    send_request(client, key, client->writing && !client->will_write);
}

/* Returns whether the client's operation goes on with a write. */
static bool write_after_read(struct client *client)
{
    uint64_t key = client->connection.replies[0].key;

    if (!client->will_write)
        return false;
    client->will_write = false;
    keys.versions[key]++;
    send_request(client, key, true);
    return true;
}

static const struct workload *find_workload(const char *name)
{
    for (size_t i = 0; i < ARRAY_SIZE(workloads); i++)
        if (!strcmp(workloads[i].name, name))
            return &workloads[i];
    errx(2, "unknown workload \"%s\"", name);
}

static void run(char **arguments)
{
    const struct workload *workload = find_workload(arguments[0]);
    uint64_t start_ns = now_ns(), end_ns = start_ns + parse_count(arguments[1]) * NS_PER_MS;
    uint64_t operations = 0;
    struct pollfd polls[CLIENTS];

    if (keys.count < 1000)
        errx(2, "load or verify at least 1000 keys before a run");
    for (unsigned i = 0; i < CLIENTS; i++) {
        polls[i] = (struct pollfd){.fd = clients[i].connection.fd, .events = POLLIN};
        issue(&clients[i], workload);
    }
    for (unsigned busy = CLIENTS; busy;) {
        if (poll(polls, CLIENTS, TIMEOUT_MS) <= 0)
            errx(1, "no reply from the server");
        for (unsigned i = 0; i < CLIENTS; i++) {
            uint64_t time_ns;

            if (!polls[i].revents || !connection_receive(&clients[i].connection) ||
                write_after_read(&clients[i]))
                continue;
            time_ns = now_ns();
            latency_add(time_ns - clients[i].sent_ns);
            operations++;
            if (time_ns < end_ns) {
                issue(&clients[i], workload);
            } else {
                polls[i].fd = -1;
                busy--;
            }
        }
    }
    report(operations, 0, start_ns);
}

int main(int argc, char **argv)
{
    static const struct command commands[] = {
        {"load", 2, load},
        {"verify", 2, verify},
        {"run", 2, run},
        {"latency", 0, latency_report},
        {"traffic", 5, paced_set_traffic},
        {"vanish", 1, paced_let_keys_vanish},
        {"trace", 1, paced_use_trace},
        {"pace", 2, paced_run},
        {"best", 1, paced_report_best},
        {0},
    };

    if (argc < 5)
        errx(2, "usage: load redis|memcached SOCKET RECORDS VALUE_BYTES [COMMAND]...");
    keys_open(&keys, argv[3], parse_count(argv[4]));
    paced_prepare(&keys, argv[1], argv[2]);
    for (unsigned i = 0; i < CLIENTS; i++)
        connection_open(&clients[i].connection, argv[1], argv[2]);
    run_commands(commands, argv + 5);
    return 0;
}
