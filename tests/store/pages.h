/* Seeded pages, and the kernel's view of a pool. */
#pragma once

#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include "os/sys.h"
#include "store/store.h"

/* For buffers; the tests use sys_page_bytes() of them. */
#define MAX_PAGE_BYTES 65536

struct arena;

uint64_t next_random(uint64_t *state);
void fill_random(void *buffer, size_t bytes, uint64_t seed);

/* Records of varying density, from a vocabulary that only pages of the same `topic` share. */
void fill_records(void *page, uint64_t topic, uint64_t seed);

void put_records(struct store *store, uint64_t topic, uint64_t seed, uint64_t *handle);
void assert_records(struct store *store, uint64_t topic, uint64_t seed, uint64_t handle);

/* Returns what store_train() does. */
struct store_dictionary *train_on(uint64_t topic);

struct store *create_store(const struct codec *codec, const struct pool_type *pool);
struct store_stats stats_of(struct store *store);

/* By mincore. */
size_t arena_frame_bytes(const struct arena *arena);
