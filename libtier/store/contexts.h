/* Codec states that threads borrow. More are made only when threads meet. */
#pragma once

#include "os/lock.h"

#define MAX_CONTEXTS 32

struct context {
    struct lock lock;
    void *_Atomic state;
};

struct contexts {
    void *(*create)(const void *argument);
    const void *argument;
    unsigned limit;
    struct context slots[MAX_CONTEXTS];
};

/* Waits if all are in use and no more can be made. NULL only if none has ever been made. */
struct context *context_borrow(struct contexts *contexts);
void context_return(struct context *context);

/* Whether context_borrow() is sure to succeed from now on. */
bool contexts_reserve(struct contexts *contexts);
