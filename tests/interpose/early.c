/* A library that starts before libtier, and refers to pthread_atfork weakly. */
#include "early.h"

#include <pthread.h>

#pragma weak pthread_atfork

static void (*action)(void);

void early_set_fork_action(void (*function)(void))
{
    action = function;
}

static void act(void)
{
    if (action)
        action();
}

__attribute__((constructor)) static void start(void)
{
    pthread_atfork(act, act, act);
}
