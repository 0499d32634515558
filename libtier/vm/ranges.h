/* Bookkeeping for page-aligned ranges of addresses. The caller holds the map lock. */
#pragma once

#include "space/mapping.h"

/* Rounds `bytes` up. False if the kernel will refuse the range without changing anything. */
bool range_end(uintptr_t start, size_t bytes, uintptr_t *end);

/* A new mapping of the kernel's becomes managed, if there is memory for that. */
void range_add(struct mapping mapping);

/* For a range that was unmapped behind our back. */
void range_forget(uintptr_t start, uintptr_t end);

/* Tells the kernel where new frames belong, if it would not know. */
void range_place(uintptr_t start, uintptr_t end);

/* Changes the mappings' flags, and has the chunks follow. Excluded pages must be released first. */
bool range_flag(uintptr_t start, uintptr_t end, unsigned set, unsigned clear);

/* Hands the pages to the kernel as ordinary memory. range_flag() takes them back, if tierable. */
void range_release(uintptr_t start, uintptr_t end);

/* Makes a system call that, if it succeeds, does away with whatever was mapped in the range. */
long range_replace(uintptr_t start, uintptr_t end, long number, const long args[6]);
long range_unmap(uintptr_t start, uintptr_t end);

/* range_replace() for a call that may map hugetlb pages, and so more than it was asked for. */
long range_overlay(uintptr_t start, uintptr_t end, long number, const long args[6]);

/* An upper bound on the page size of a mapping that begins at `start`. */
size_t range_largest_page(uintptr_t start);

/* Sets a flag that pins, and brings the pages to tier 0. */
bool range_pin(uintptr_t start, uintptr_t end, unsigned flag);

/* Makes a call for the program. If it fails for lack of VMAs, gives up ours and tries again. */
long program_call(long number, const long args[6]);
