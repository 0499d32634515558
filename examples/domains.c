/*
 * Two kinds of data in one process: an index that must stay fast, and an archive on a budget.
 *
 *     cc domains.c $(pkg-config --cflags --libs tier)
 */
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <tier.h>

#define RECORD_BYTES 1000
#define INDEX_RECORDS 8000
#define ARCHIVE_RECORDS 64000

static void describe(char *record, unsigned number)
{
    for (int at = 0; at < RECORD_BYTES - 40;)
        at += snprintf(record + at, 40, "sensor %u read %u; ", number, (number + at) * 31 % 977);
}

static struct tier_domain *create(const char *name, const char *policy, const char *fast)
{
    struct tier_domain *domain = tier_domain_create(name);

    if (!domain) {
        perror("tier_domain_create");
        exit(1);
    }
    /* On a bad value, libtier has said what is wrong. */
    if (tier_domain_set(domain, "policy", policy) || tier_domain_set(domain, "fast", fast))
        exit(1);
    return domain;
}

static void fill(struct tier_domain *domain, char **records, unsigned count)
{
    for (unsigned i = 0; i < count; i++) {
        records[i] = tier_domain_malloc(domain, RECORD_BYTES);
        if (!records[i]) {
            perror("tier_domain_malloc");
            exit(1);
        }
        describe(records[i], i);
    }
}

static void show(const char *name, struct tier_domain *domain)
{
    uint64_t managed = 0;
    uint64_t fast = 0;

    tier_domain_stat(domain, "managed_bytes", &managed);
    tier_domain_stat(domain, "tiers.0.bytes", &fast);
    printf("%-8s %3" PRIu64 " MiB of data, %3" PRIu64 " MiB in tier 0\n", name, managed >> 20,
           fast >> 20);
}

static void check(char **records, unsigned count)
{
    char expected[RECORD_BYTES];

    for (unsigned i = 0; i < count; i++) {
        describe(expected, i);
        if (strcmp(records[i], expected) != 0) {
            fprintf(stderr, "record %u has changed\n", i);
            exit(1);
        }
    }
}

int main(void)
{
    static char *index_records[INDEX_RECORDS];
    static char *archive_records[ARCHIVE_RECORDS];
    struct tier_domain *index = create("index", "static", "none");
    struct tier_domain *archive = create("archive", "lru", "8M");

    fill(index, index_records, INDEX_RECORDS);
    fill(archive, archive_records, ARCHIVE_RECORDS);
    show("index:", index);
    show("archive:", archive);
    check(index_records, INDEX_RECORDS);
    check(archive_records, ARCHIVE_RECORDS);
    puts("every record reads back");

    /* This frees the records too. */
    return tier_domain_destroy(archive) || tier_domain_destroy(index);
}
