/* Carrying libtier across a fork. */
#pragma once

/*
 * Registers the three handlers below, once. They must be the first that the process registers: the
 * last to run before a fork, and the first in the child. So the wrapper of __register_atfork calls
 * this before it passes a registration on.
 */
void fork_register(void);

/* Called directly around forks that run no handlers: _Fork, clone and syscall(). */
void fork_prepare(void);
void fork_parent(void);
void fork_child(void);

/* In the child, when fork is about to return and malloc works again. Starts our threads. */
void fork_settle(void);

/* Our jemalloc's handlers, which run in the right order from within ours. */
void fork_set_allocator(void (*prepare)(void), void (*parent)(void), void (*child)(void));
