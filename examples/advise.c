/*
 * An append-only log that knows what libtier would have to find out: old entries are cold.
 *
 *     cc advise.c $(pkg-config --cflags --libs tier)
 */
#define _POSIX_C_SOURCE 200809L
#include <stdio.h>
#include <string.h>
#include <tier.h>
#include <time.h>

#define ENTRIES 400000
#define RECENT_ENTRIES 20000

struct entry {
    char text[128];
};

static struct entry entry_for(unsigned number)
{
    struct entry entry = {""};

    snprintf(entry.text, sizeof(entry.text),
             "{\"order\": %u, \"customer\": %u, \"article\": %u, \"cents\": %u, \"paid\": true}",
             number, number * 7919 % 100003, number * 31 % 5003, number * 131 % 99991);
    return entry;
}

static void show(const char *when)
{
    uint64_t managed = 0;
    uint64_t resident = 0;

    tier_stat("managed_bytes", &managed);
    tier_stat("resident_bytes", &resident);
    printf("%-13s %5.1f MiB of data in %5.1f MiB\n", when, (double)managed / (1 << 20),
           (double)resident / (1 << 20));
}

int main(void)
{
    const unsigned old_entries = ENTRIES - RECENT_ENTRIES;
    struct entry *log = tier_map(ENTRIES * sizeof(*log));
    int error;

    if (!log) {
        perror("tier_map");
        return 1;
    }
    for (unsigned i = 0; i < ENTRIES; i++)
        log[i] = entry_for(i);
    show("written:");

    error = tier_advise(log, old_entries * sizeof(*log), TIER_COLD);
    if (!error)
        error = tier_advise(log + old_entries, RECENT_ENTRIES * sizeof(*log), TIER_HOT);
    if (error) {
        fprintf(stderr, "tier_advise: %s\n", strerror(-error));
        return 1;
    }

    /* Advice takes effect in the background. A real program would not wait for it. */
    for (int tenths = 0; tenths < 300 && tier_where(&log[old_entries - 100]) == 0; tenths++)
        nanosleep(&(struct timespec){.tv_nsec = 100000000}, NULL);
    show("after advice:");
    printf("an old entry is in tier %d, the newest in tier %d\n", tier_where(&log[old_entries / 2]),
           tier_where(&log[ENTRIES - 1]));

    for (unsigned i = 0; i < ENTRIES; i++)
        if (strcmp(log[i].text, entry_for(i).text) != 0) {
            fprintf(stderr, "entry %u has changed\n", i);
            return 1;
        }
    puts("every entry reads back");
    return tier_unmap(log, ENTRIES * sizeof(*log)) != 0;
}
