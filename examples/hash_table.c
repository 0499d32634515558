/*
 * A hash table whose popular entries are scattered, so that most pages hold one. It asks libtier
 * which entries to move, and they gather on pages of their own. The other pages can then go cold.
 *
 *     cc hash_table.c $(pkg-config --cflags --libs tier) -lm
 *     ./a.out move|stay [SECONDS [LOOKUPS_PER_SECOND [ENTRIES]]]
 */
#define _XOPEN_SOURCE 700
#include <math.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <tier.h>
#include <time.h>
#include <unistd.h>

#define VALUE_BYTES 200
#define ZIPF_EXPONENT 0.99
#define TICKS_PER_SECOND 100
#define REPORT_SECONDS 10

struct entry {
    char value[VALUE_BYTES];
};

/* The keys are in the slots, so that a lookup touches no entry but the one that it finds. */
struct slot {
    uint64_t key;
    struct entry *entry;
};

struct table {
    struct slot *slots;
    size_t slot_count;
    bool moves_entries;
    size_t moves;
};

static struct slot *slot_for(const struct table *table, uint64_t key)
{
    size_t at = (key * UINT64_C(0x9e3779b97f4a7c15) >> 24) % table->slot_count;

    while (table->slots[at].entry && table->slots[at].key != key)
        at = (at + 1) % table->slot_count;
    return &table->slots[at];
}

/* The result is valid until the next lookup of the same key. */
static const struct entry *lookup(struct table *table, uint64_t key)
{
    struct slot *slot = slot_for(table, key);

    if (table->moves_entries && tier_should_move(slot->entry)) {
        struct entry *copy = tier_malloc(sizeof(*copy));

        if (copy) {
            *copy = *slot->entry;
            tier_free(slot->entry);
            slot->entry = copy;
            table->moves++;
        }
    }
    return slot->entry;
}

/* The rest is a workload, and its report. */

static struct entry entry_for(uint64_t key)
{
    static const char *const cities[] = {"Lisbon", "Nairobi", "Osaka", "Quito", "Tromso"};
    unsigned long number = (unsigned long)key;
    struct entry entry = {""};

    snprintf(entry.value, sizeof(entry.value),
             "{\"user\": %lu, \"mail\": \"user%lu@example.org\", \"city\": \"%s\", \"visits\": %lu,"
             " \"last_seen\": %lu, \"cents\": %lu, \"plan\": \"%s\", \"verified\": true}",
             number, number, cities[number * 7 % 5], number * 31 % 997,
             1700000000 + number * 7919 % 9999991, number * 131 % 99991,
             number % 3 ? "free" : "premium");
    return entry;
}

static void *checked(void *block)
{
    if (!block) {
        perror("hash_table");
        exit(1);
    }
    return block;
}

/* Draws a rank from a continuous Zipf law. The large prime scatters the ranks over the keys. */
static uint64_t popular_key(size_t entries)
{
    double power = 1 - ZIPF_EXPONENT;
    double span = pow((double)entries + 1, power) - 1;
    uint64_t rank = (uint64_t)pow(1 + drand48() * span, 1 / power);

    return rank * UINT64_C(2654435761) % entries;
}

static double rss_mib(void)
{
    FILE *file = checked(fopen("/proc/self/statm", "r"));
    char line[128];
    const char *second = checked(strchr(checked(fgets(line, sizeof(line), file)), ' '));

    fclose(file);
    return strtod(second, NULL) * (double)sysconf(_SC_PAGESIZE) / (1 << 20);
}

static double cpu_seconds(void)
{
    return (double)clock() / CLOCKS_PER_SEC;
}

static void await_tick(struct timespec *tick)
{
    tick->tv_nsec += 1000000000 / TICKS_PER_SECOND;
    tick->tv_sec += tick->tv_nsec / 1000000000;
    tick->tv_nsec %= 1000000000;
    clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, tick, NULL);
}

static void run_for_a_second(struct table *table, size_t entries, size_t rate,
                             struct timespec *tick)
{
    for (size_t ticks = 1, done = 0; ticks <= TICKS_PER_SECOND; ticks++) {
        for (; done < rate * ticks / TICKS_PER_SECOND; done++) {
            uint64_t key = popular_key(entries);
            const struct entry *entry = lookup(table, key);

            if (!entry || memcmp(entry->value, entry_for(key).value, VALUE_BYTES) != 0) {
                fprintf(stderr, "entry %lu has changed\n", (unsigned long)key);
                exit(1);
            }
        }
        await_tick(tick);
    }
}

static size_t argument(int argc, char **argv, int index, size_t usual)
{
    char *end = NULL;
    long value = index < argc ? strtol(argv[index], &end, 10) : (long)usual;

    if (value > 0 && value <= 1000000000 && (!end || !*end))
        return (size_t)value;
    fprintf(stderr, "%s is not a number from 1 to 1000000000\n", argv[index]);
    exit(2);
}

int main(int argc, char **argv)
{
    size_t seconds = argument(argc, argv, 2, 2);
    size_t rate = argument(argc, argv, 3, 5000);
    size_t entries = argument(argc, argv, 4, 1000000);
    struct table table = {.slot_count = entries + entries / 3 + 1,
                          .moves_entries = argc < 2 || strcmp(argv[1], "move") == 0};
    double full_mib, reported_cpu;
    struct timespec tick;

    if (argc > 5 || (!table.moves_entries && strcmp(argv[1], "stay") != 0)) {
        fprintf(stderr, "usage: %s move|stay [SECONDS [LOOKUPS_PER_SECOND [ENTRIES]]]\n", argv[0]);
        return 2;
    }
    table.slots = checked(tier_calloc(table.slot_count, sizeof(*table.slots)));
    for (uint64_t key = 0; key < entries; key++) {
        struct entry *entry = checked(tier_malloc(sizeof(*entry)));

        *entry = entry_for(key);
        *slot_for(&table, key) = (struct slot){key, entry};
    }
    full_mib = rss_mib();
    printf("%zu entries in %.1f MiB\n", entries, full_mib);

    reported_cpu = cpu_seconds();
    clock_gettime(CLOCK_MONOTONIC, &tick);
    for (size_t second = 1, reported = 0; second <= seconds; second++) {
        run_for_a_second(&table, entries, rate, &tick);
        if (second % REPORT_SECONDS && second < seconds)
            continue;
        printf("%4zu s: RSS %.1f MiB, %.0f%% saved, %zu entries moved, %.1f%% of a core\n", second,
               rss_mib(), 100 * (1 - rss_mib() / full_mib), table.moves,
               100 * (cpu_seconds() - reported_cpu) / (double)(second - reported));
        fflush(stdout);
        reported = second;
        reported_cpu = cpu_seconds();
    }
    for (size_t at = 0; at < table.slot_count; at++)
        tier_free(table.slots[at].entry);
    tier_free(table.slots);
    return 0;
}
