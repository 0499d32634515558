/* The userfaultfd calls, on the descriptor in FD_UFFD. None but userfault_wake() wakes a thread. */
#pragma once

#include "os/sys.h"

enum userfault_kind {
    USERFAULT_THREADS, /* every fault, the kernel's too, waits for a handler thread */
    USERFAULT_SIGBUS,  /* user-mode faults raise SIGBUS; needs no privilege */
};

/* Returns a descriptor that is ready for use, with the kernel's UFFD_FEATURE_ bits. */
long userfault_create(enum userfault_kind kind, uint64_t *features);

bool userfault_features_protect(uint64_t features);
bool userfault_features_move(uint64_t features);

/* Replaces the descriptor in FD_UFFD. */
int userfault_open(enum userfault_kind kind);
void userfault_close(void);

bool userfault_is_open(void);
bool userfault_can_move(void);

/*
 * Whether the kernel reports mapping calls. The calls below then keep the rules in uffd/events.h.
 */
bool userfault_has_events(void);

/* `catch_missing` is false for a staging area, and only for that. */
int userfault_register(void *start, size_t bytes, bool catch_missing);
int userfault_unregister(void *start, size_t bytes);
void userfault_wake(uintptr_t start, size_t bytes);

/* These advance `done_bytes`, starting from there, up to `bytes` or the first page that fails. */
int userfault_protect(char *start, size_t bytes, bool on, size_t *done_bytes);
int userfault_copy(char *to, const char *from, size_t bytes, bool protect, size_t *done_bytes);
int userfault_move(char *to, char *from, size_t bytes, size_t *done_bytes);
int userfault_zero(char *start, size_t bytes, size_t *done_bytes);

/* Like userfault_protect(), but does not return without success. */
void userfault_insist_protect(char *start, size_t bytes, bool on);

/* Tries once to end a fault on a page that is not ours to tier. Needs events_lock(). */
void userfault_open_stray(uintptr_t page);

/* Tries once to fill a hole with write-protected zeros, whatever events are pending. */
void userfault_patch_hole(char *page);

/*
 * Like sys(), for libtier's own madvise, munmap, mmap and mremap on the program's pages. The kernel
 * reports these as events too, and they must not be taken for calls that passed no wrapper. The
 * caller has locked the chunks in which the range is registered.
 */
long userfault_own_call(long number, long a, long b, long c, long d, long e, long f);

#define sys_own(...) userfault_own_call(SYS_ARGS(__VA_ARGS__, 0, 0, 0, 0, 0, 0, 0))

#define sys_own_insist(what, ...) engine_insist(what, sys_own(__VA_ARGS__))
