/*
 * A record for each page of a heap. Records come zero-filled, a chunk's worth at a time, when one
 * of them is first needed. They are never freed, so finding one takes no lock.
 */
#pragma once

#include <stdatomic.h>

#include "os/base.h"

#define PAGE_TABLE_FANOUT 8192
#define PAGE_TABLE_DIRECTORIES (ADDRESS_END / BASE_PAGE_BYTES / CHUNK_PAGES / PAGE_TABLE_FANOUT)

struct page_table {
    void *_Atomic directories[PAGE_TABLE_DIRECTORIES];
};

/* A table is always used with the same `record_bytes`. NULL if the page has no record yet. */
void *page_table_find(struct page_table *table, const void *addr, size_t record_bytes);

/* NULL if memory has run out. Keeps errno. */
void *page_table_make(struct page_table *table, const void *addr, size_t record_bytes);

/* The zero-filled metadata that `slot` points to, which the first caller allocates; or NULL. */
void *metadata_obtain(void *_Atomic *slot, size_t bytes);
