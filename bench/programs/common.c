#include "common.h"

#include <err.h>
#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <time.h>
#include <unistd.h>

#define MAX_WORDS 12

static struct {
    uint64_t *ns;
    size_t count, capacity;
} latencies;

void *checked(void *allocation)
{
    if (!allocation)
        err(1, "cannot allocate");
    return allocation;
}

uint64_t parse_count(const char *text)
{
    uint64_t count;
    char *end;

    errno = 0;
    count = strtoull(text, &end, 10);
    if (errno || *end || *text < '0' || *text > '9')
        errx(2, "\"%s\" is not a whole number", text);
    return count;
}

double parse_number(const char *text)
{
    char *end;
    double number = strtod(text, &end);

    if (end == text || *end || !isfinite(number) || number < 0)
        errx(2, "\"%s\" is not a number of 0 or more", text);
    return number;
}

void *map_anonymous(size_t bytes)
{
    void *memory = mmap(NULL, bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);

    return checked(memory == MAP_FAILED ? NULL : memory);
}

uint64_t now_ns(void)
{
    struct timespec now;

    clock_gettime(CLOCK_MONOTONIC, &now);
    return (uint64_t)now.tv_sec * NS_PER_S + (uint64_t)now.tv_nsec;
}

size_t page_bytes(void)
{
    return (size_t)getpagesize();
}

static void run_words(const struct command *commands, char **words)
{
    while (*words) {
        const struct command *command = commands;

        while (command->name && strcmp(command->name, *words))
            command++;
        if (!command->name)
            errx(2, "unknown command \"%s\"", *words);
        for (unsigned i = 1; i <= command->argument_count; i++)
            if (!words[i])
                errx(2, "%s takes %u arguments", command->name, command->argument_count);
        command->run(words + 1);
        fflush(stdout);
        words += 1 + command->argument_count;
    }
}

void run_commands(const struct command *commands, char **words)
{
    char line[256];

    if (*words) {
        run_words(commands, words);
        return;
    }
    while (fgets(line, sizeof(line), stdin)) {
        char *split[MAX_WORDS + 1] = {0};
        char *rest = line;

        for (unsigned i = 0; i < MAX_WORDS; i++)
            split[i] = strtok_r(i ? NULL : line, " \n", &rest);
        run_words(commands, split);
    }
}

/*
 * The integral of x^-skew is a power of x, except at a skew of 1, which a near one stands in for.
 */
static double zipf_power(double skew)
{
    const double least = 1e-6;

    return fabs(1 - skew) < least ? least : 1 - skew;
}

/* Inverts the integral and rounds, which needs no table and lets `count` change. */
uint64_t random_zipf(uint64_t *state, uint64_t count, double skew)
{
    double power = zipf_power(skew);
    double low = pow(0.5, power), high = pow((double)count + 0.5, power);
    uint64_t rank = (uint64_t)(pow(low + (high - low) * random_share(state), 1 / power) - 0.5);

    return rank < count ? rank : count - 1;
}

double zipf_share_below(uint64_t rank, uint64_t count, double skew)
{
    double power = zipf_power(skew), low = pow(0.5, power);

    return (pow((double)rank + 0.5, power) - low) / (pow((double)count + 0.5, power) - low);
}

uint64_t random_gaussian(uint64_t *state, uint64_t count)
{
    for (;;) {
        double radius = sqrt(-2 * log(1 - random_share(state)));
        double place = 0.5 + radius * cos(2 * M_PI * random_share(state)) / 6;

        if (place >= 0 && place < 1)
            return (uint64_t)(place * (double)count);
    }
}

uint64_t scatter(uint64_t rank, uint64_t count)
{
    const uint64_t prime_above_count = 2654435761;

    return (rank + 1) * prime_above_count % count;
}

void report_work(uint64_t operations, uint64_t start_ns)
{
    printf("{\"operations\": %" PRIu64 ", \"ns\": %" PRIu64 "}\n", operations, now_ns() - start_ns);
}

void latency_add(uint64_t ns)
{
    if (latencies.count == latencies.capacity) {
        latencies.capacity = latencies.capacity ? latencies.capacity * 2 : MIB;
        latencies.ns = checked(reallocarray(latencies.ns, latencies.capacity, sizeof(ns)));
    }
    latencies.ns[latencies.count++] = ns;
}

static int compare_u64(const void *left, const void *right)
{
    uint64_t a = *(const uint64_t *)left, b = *(const uint64_t *)right;

    return (a > b) - (a < b);
}

uint64_t latency_recent_p99_ns(size_t count)
{
    uint64_t *recent;

    if (!count)
        return 0;
    recent = latencies.ns + latencies.count - count;
    qsort(recent, count, sizeof(*recent), compare_u64);
    return recent[count * 99 / 100];
}

void latency_report(char **arguments)
{
    size_t count = latencies.count;

    (void)arguments;
    printf("{\"samples\": %zu", count);
    if (count) {
        qsort(latencies.ns, count, sizeof(*latencies.ns), compare_u64);
        printf(", \"p50_ns\": %" PRIu64 ", \"p99_ns\": %" PRIu64 ", \"max_ns\": %" PRIu64,
               latencies.ns[count / 2], latencies.ns[count * 99 / 100], latencies.ns[count - 1]);
        printf(", \"p999_ns\": %" PRIu64, latencies.ns[count * 999 / 1000]);
    }
    puts("}");
    latencies.count = 0;
}

void records_open(struct records *records, const char *path)
{
    int fd = open(path, O_RDONLY | O_CLOEXEC);
    struct stat status;
    size_t capacity = 0;

    if (fd < 0 || fstat(fd, &status))
        err(1, "%s", path);
    if ((size_t)status.st_size < MIB)
        errx(1, "%s holds under 1 MiB of records, so repeats would share pages", path);
    *records = (struct records){.bytes = (size_t)status.st_size};
    records->text = mmap(NULL, records->bytes, PROT_READ, MAP_SHARED | MAP_POPULATE, fd, 0);
    if (records->text == MAP_FAILED)
        err(1, "%s", path);
    close(fd);
    if (records->text[records->bytes - 1] != '\n')
        errx(1, "%s does not end with a newline", path);

    for (size_t at = 0;; records->count++) {
        if (records->count == capacity) {
            capacity = capacity * 2 + 1024;
            records->starts = checked(reallocarray(records->starts, capacity, sizeof(at)));
        }
        records->starts[records->count] = at;
        if (at == records->bytes)
            break;
        at = (size_t)((const char *)rawmemchr(records->text + at, '\n') - records->text) + 1;
    }
}

const char *records_piece(const struct records *records, uint64_t index, size_t bytes)
{
    return records->text + index * bytes % ((records->bytes - bytes - 1) | 1);
}
