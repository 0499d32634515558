#include "paced.h"

#include <err.h>
#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <string.h>
#include <sys/epoll.h>
#include <sys/stat.h>
#include <sys/timerfd.h>
#include <unistd.h>

#include "frontier.h"

#define CONNECTIONS 32
#define TIMER CONNECTIONS /* the timer's number among the events */
#define TICK_NS NS_PER_MS
#define TIMEOUT_NS (60 * NS_PER_S)

struct request {
    enum {
        UNUSED,
        HELD,
        SENT
    } state;
    bool write;
    uint32_t traced_bytes;
    uint64_t key, start_ns;
    struct connection connection;
};

static struct {
    double rate, skew, update_share, insert_share, drift_s;
} traffic;

static struct {
    const struct traced {
        uint32_t key, bytes;
    } * requests;
    size_t count;
} trace;

static struct request requests[CONNECTIONS];
static struct keys *keys;
static const char *server_protocol, *server_path;
static int epoll_fd = -1, timer_fd;
static uint64_t seed = 1, drawn;

void paced_prepare(struct keys *stored, const char *protocol, const char *path)
{
    keys = stored;
    server_protocol = protocol;
    server_path = path;
}

void paced_set_traffic(char **arguments)
{
    traffic.rate = parse_number(arguments[0]);
    traffic.skew = parse_number(arguments[1]);
    traffic.update_share = parse_number(arguments[2]);
    traffic.insert_share = parse_number(arguments[3]);
    traffic.drift_s = parse_number(arguments[4]);
    if (traffic.update_share + traffic.insert_share > 1)
        errx(2, "updates and inserts are shares of the requests, and add up to at most 1");
    puts("{}");
}

void paced_let_keys_vanish(char **arguments)
{
    keys->may_vanish = true;
    keys->expiring_per_s = parse_number(arguments[0]);
    puts("{}");
}

void paced_use_trace(char **arguments)
{
    FILE *file = fopen(arguments[0], "rbe");
    struct stat status;
    uint32_t *words;
    size_t count;

    if (!file || fstat(fileno(file), &status))
        err(1, "%s", arguments[0]);
    count = (size_t)status.st_size / sizeof(*words);
    words = map_anonymous((count + 1) * sizeof(*words));
    if (fread(words, sizeof(*words), count, file) != count || fclose(file) ||
        count < words[0] + (size_t)3)
        errx(1, "%s is cut short", arguments[0]);
    keys->sizes = words + 1;
    trace.requests = (const struct traced *)(keys->sizes + words[0]);
    trace.count = (count - 1 - words[0]) / 2;
    puts("{}");
}

static void watch(int fd, uint32_t number)
{
    struct epoll_event event = {.events = EPOLLIN, .data.u32 = number};

    if (epoll_ctl(epoll_fd, EPOLL_CTL_ADD, fd, &event))
        err(1, "cannot watch a descriptor");
}

static void connect_all(void)
{
    epoll_fd = epoll_create1(EPOLL_CLOEXEC);
    timer_fd = timerfd_create(CLOCK_MONOTONIC, TFD_CLOEXEC);
    if (epoll_fd < 0 || timer_fd < 0)
        err(1, "cannot set up the timer");
    watch(timer_fd, TIMER);
    for (unsigned i = 0; i < CONNECTIONS; i++) {
        connection_open(&requests[i].connection, server_protocol, server_path);
        watch(requests[i].connection.fd, i);
    }
}

/* One periodic timer costs far less than a timeout on every wait, above all in a guest. */
static void start_timer(uint64_t first_ns)
{
    struct itimerspec times = {
        .it_value = {(time_t)(first_ns / NS_PER_S), (long)(first_ns % NS_PER_S)},
        .it_interval = {.tv_nsec = TICK_NS}};

    if (timerfd_settime(timer_fd, TFD_TIMER_ABSTIME, &times, NULL))
        err(1, "cannot start the timer");
}

/* Each rank moves at a moment of its own, so that the hot set drifts and does not jump. */
static uint64_t drifted_key(uint64_t rank)
{
    uint64_t state = rank;
    double moves = (double)drawn / traffic.rate / traffic.drift_s + random_share(&state);

    state = random_next(&state) + (uint64_t)moves;
    return random_next(&state) % keys->count;
}

static uint64_t pick_key(void)
{
    uint64_t rank = random_zipf(&seed, keys->count - keys->inserted, traffic.skew);

    if (traffic.insert_share > 0)
        return keys->count - 1 - rank;
    return traffic.drift_s > 0 ? drifted_key(rank) : scatter(rank, keys->count);
}

/* The server may order requests of different clients either way, so no write overlaps another. */
static bool would_race(const struct request *request)
{
    for (const struct request *other = requests; other < requests + CONNECTIONS; other++)
        if (other->state == SENT && other->key == request->key && (other->write || request->write))
            return true;
    return false;
}

static void send_unless_racing(struct request *request)
{
    if (would_race(request))
        return;
    keys->versions[request->key] += request->write;
    if (request->traced_bytes)
        keys->sizes[request->key] = request->traced_bytes;
    keys_queue(keys, &request->connection, request->key, request->write);
    connection_send(&request->connection);
    request->state = SENT;
}

/*
 * A request that is over a tick late is timed from when it fell due. Otherwise a server that
 * stalls would be charged only for the few requests that were in flight.
 */
static void issue(struct request *request, uint64_t due_ns)
{
    double kind = random_share(&seed);
    uint64_t time_ns = now_ns();

    request->write = kind < traffic.update_share + traffic.insert_share;
    if (trace.count) {
        request->key = trace.requests[drawn % trace.count].key;
        request->traced_bytes = trace.requests[drawn % trace.count].bytes;
        request->write = request->traced_bytes;
    } else if (kind < traffic.insert_share) {
        if (keys->count == MAX_KEYS)
            errx(1, "there is no room for more than %zu keys", MAX_KEYS);
        request->key = keys->count++;
        keys->inserted++;
    } else {
        request->key = pick_key();
    }
    drawn++;
    request->start_ns = time_ns > due_ns + TICK_NS ? due_ns : time_ns;
    request->state = HELD;
    request->connection.keys_may_vanish = keys->may_vanish;
    send_unless_racing(request);
}

/* Waits for a tick or for replies. Returns how many requests were answered. */
static unsigned collect(void)
{
    struct epoll_event events[CONNECTIONS + 1];
    int count = epoll_wait(epoll_fd, events, (int)ARRAY_SIZE(events), -1);
    unsigned answered = 0;
    uint64_t ticks;

    if (count < 0 && errno != EINTR)
        err(1, "cannot wait for replies");
    for (int i = 0; i < count; i++) {
        uint32_t number = events[i].data.u32;

        if (number == TIMER) {
            if (read(timer_fd, &ticks, sizeof(ticks)) < 0)
                err(1, "cannot read the timer");
        } else if (connection_receive(&requests[number].connection)) {
            latency_add(now_ns() - requests[number].start_ns);
            requests[number].state = UNUSED;
            answered++;
        }
    }
    return answered;
}

static uint64_t take_absent_count(void)
{
    uint64_t absent = 0;

    for (unsigned i = 0; i < CONNECTIONS; i++) {
        absent += requests[i].connection.absent;
        requests[i].connection.absent = 0;
    }
    return absent;
}

void paced_run(char **arguments)
{
    uint64_t ticks = parse_count(arguments[0]) * NS_PER_MS / TICK_NS;
    uint64_t phase_ns = (uint64_t)(parse_number(arguments[1]) * TICK_NS);
    double per_tick = traffic.rate * TICK_NS / NS_PER_S;
    uint64_t total = (uint64_t)((double)ticks * per_tick), issued = 0, answered = 0;
    uint64_t start_ns, progress_ns, ns;

    if (!keys->count)
        errx(2, "load some keys before a run");
    if (epoll_fd < 0)
        connect_all();
    progress_ns = start_ns = (now_ns() / TICK_NS + 1) * TICK_NS + phase_ns;
    start_timer(start_ns);
    while (answered < total) {
        unsigned replies = collect();
        uint64_t time_ns = now_ns();

        answered += replies;
        if (replies || issued == answered)
            progress_ns = time_ns;
        else if (time_ns > progress_ns + TIMEOUT_NS)
            errx(1, "no reply from the server");
        for (struct request *request = requests; request < requests + CONNECTIONS; request++) {
            uint64_t due_ns = start_ns + (uint64_t)((double)issued / per_tick) * TICK_NS;

            if (request->state == HELD) {
                send_unless_racing(request);
            } else if (request->state == UNUSED && issued < total && due_ns <= time_ns) {
                issue(request, due_ns);
                issued++;
            }
        }
    }
    ns = total ? now_ns() - start_ns : 0;
    printf("{\"operations\": %" PRIu64 ", \"ns\": %" PRIu64 ", \"keys\": %" PRIu64
           ", \"absent\": %" PRIu64 ", \"p99_ns\": %" PRIu64 "}\n",
           total, ns, keys->count, take_absent_count(), latency_recent_p99_ns(total));
}

void paced_report_best(char **arguments)
{
    enum heap_layout layout = strcmp(server_protocol, "redis") ? MEMCACHED_LAYOUT : REDIS_LAYOUT;

    if (!keys->count || traffic.rate <= 0)
        errx(2, "load some keys and set the traffic first");
    printf("{\"hidden_share\": %.4f}\n",
           frontier_hidden_share(keys, layout, traffic.skew,
                                 parse_number(arguments[0]) / traffic.rate));
}
