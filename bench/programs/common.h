/* What the benchmark's programs share. Each prints its results as one JSON object to a line. */
#pragma once

#include "os/base.h"
#include "random.h"

/* These end the program, with the cause, where they cannot do as asked. */
void *checked(void *allocation);
uint64_t parse_count(const char *text);
double parse_number(const char *text);
void *map_anonymous(size_t bytes);

uint64_t now_ns(void);
size_t page_bytes(void);

struct command {
    const char *name;
    unsigned argument_count;
    void (*run)(char **arguments);
};

/*
 * Runs the commands in `words`, or without any, those on the lines of standard input. Both `words`
 * and `commands` end with a NULL.
 */
void run_commands(const struct command *commands, char **words);

#define YCSB_SKEW 0.99

/* A rank below `count`, 0 being the most popular, by Zipf's law with the exponent `skew`. */
uint64_t random_zipf(uint64_t *state, uint64_t count, double skew);

/* The share of random_zipf()'s draws that are below `rank`. */
double zipf_share_below(uint64_t rank, uint64_t count, double skew);

/* A number below `count`, around the middle with a deviation of a sixth of `count`. */
uint64_t random_gaussian(uint64_t *state, uint64_t count);

/* A permutation of the numbers below `count`, at most 2^31, that parts neighbours. */
uint64_t scatter(uint64_t rank, uint64_t count);

/* Prints how much was done since `start_ns`, and how long that took. */
void report_work(uint64_t operations, uint64_t start_ns);

void latency_add(uint64_t ns);

/* The 99th percentile of the last `count` samples, or 0 if `count` is 0. */
uint64_t latency_recent_p99_ns(size_t count);

/* The `latency` command: prints the count and the percentiles, and forgets the samples. */
void latency_report(char **arguments);

/* A file of records, one to a line. */
struct records {
    const char *text;
    size_t bytes, count;
    size_t *starts; /* count + 1 of them */
};

void records_open(struct records *records, const char *path);

/* Piece `index` of the text, which repeats without end but is cut differently each time round. */
const char *records_piece(const struct records *records, uint64_t index, size_t bytes);
