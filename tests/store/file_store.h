/* A store in a file, with objects of known content, on a disk whose system calls can be failed. */
#pragma once

#include <stdatomic.h>

#include "pages.h"

/* Half of them do not compress, so they come to about 10 MiB. */
#define PAGES 4096U

#define STORE_TEST(name) cmocka_unit_test_setup_teardown(name, open_store, close_store)

extern struct store *store;
extern uint64_t handles[PAGES], seeds[PAGES];
extern atomic_uint reads, writes;

void fail_calls(long number, long result);
struct store_spec spec_in(const char *directory, uint64_t limit_bytes);
int open_store(void **state);
int close_store(void **state);
void fill(void *page, uint64_t seed);
void drop(unsigned index);

/* Replaces an object with one of new content. */
int put(unsigned index);

void put_all(void);

/* Returns how many were taken before the store refused one for lack of space. */
unsigned put_until_full(void);

bool is_intact(unsigned index);
bool all_are_intact(void);
void reclaim_all(void);
void assert_compact(void);
void capture_errors(void);
void assert_one_warning(const char *part);
