/* The program's memory, seen from a wrapper. Any pointer may be bad. */
#pragma once

#include "vm/hold.h"

/* The holds of one call. */
struct user {
    struct hold hold;
    uintptr_t readable_page; /* the last that proved to be */
};

void user_begin(struct user *user);

static inline void user_hold(struct user *user, const void *start, size_t bytes,
                             enum hold_access access)
{
    if (start && bytes)
        hold_range(&user->hold, start, bytes, access);
}

static inline void user_end(struct user *user)
{
    hold_end(&user->hold);
}

/* Holds the range, and tells whether the wrapper may read it. If not, the kernel will object. */
bool user_open(struct user *user, const void *start, size_t bytes, enum hold_access access);

/* Holds exactly the string, of any length. */
void user_hold_string(struct user *user, const char *string);

/* Copies of at least eight bytes that fail where the kernel would say EFAULT. */
bool user_read(void *to, const void *from, size_t bytes);
bool user_write(void *to, const void *from, size_t bytes);
