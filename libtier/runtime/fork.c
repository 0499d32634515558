/*
 * A fork copies one thread, so it happens with the world stopped: no transaction and no fault is
 * half done. Locks are taken outermost first, and faults are stopped last, because a thread may
 * need one served before it lets go of a lock of libc's or the allocator's.
 */
#include "runtime/fork.h"

#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>

#include "background/loop.h"
#include "background/youth.h"
#include "engine/frames.h"
#include "engine/uffd/handlers.h"
#include "engine/vmas.h"
#include "move/admission.h"
#include "move/restore.h"
#include "os/fd.h"
#include "os/mem.h"
#include "os/sys.h"
#include "os/thread.h"
#include "settings/config.h"
#include "space/directory.h"
#include "space/hold_table.h"
#include "store/store.h"
#include "vm/init.h"
#include "vm/pieces.h"
#include "vm/vm.h"

/* How much of its stack the child may use before its faults are served again. */
#define STACK_REACH_BYTES (16 * KIB)

/* glibc's list of streams. */
extern FILE *streams __asm__("_IO_list_all");
void streams_lock(void) __asm__("_IO_list_lock");
void streams_unlock(void) __asm__("_IO_list_unlock");
void streams_reset_lock(void) __asm__("_IO_list_resetlock");

/* The linker's names for the bounds of all that is ZEROED_IN_CHILD. */
extern char zeroed_start[] __asm__("__start_tier_zeroed_in_child");
extern char zeroed_end[] __asm__("__stop_tier_zeroed_in_child");

struct allocator {
    void (*prepare)(void);
    void (*parent)(void);
    void (*child)(void);
};

static struct allocator registered_allocator;
static atomic_bool has_allocator;

static __thread struct {
    struct allocator allocator; /* the handlers that this fork runs */
    bool by_libc;               /* fork() and its kin, after which the child may use all of libc */
    uint64_t signal_mask;
    int parent_pid;
    unsigned depth;
} forking;

static bool resume_threads;

void fork_set_allocator(void (*prepare)(void), void (*parent)(void), void (*child)(void))
{
    registered_allocator = (struct allocator){prepare, parent, child};
    has_allocator = true;
}

static void prepare_for_libc(void);

void fork_register(void)
{
    static atomic_flag registered = ATOMIC_FLAG_INIT;

    if (atomic_flag_test_and_set(&registered))
        return;
    thread_inside++;
    pthread_atfork(prepare_for_libc, fork_parent, fork_child);
    thread_inside--;
}

static void open_range(const void *start, size_t bytes)
{
    uintptr_t from = (uintptr_t)start;

    for_each_chunk (chunk, from, from + bytes) {
        lock_acquire(&chunk->lock);
        run_open(run_within(chunk, from, from + bytes), WANT_WRITE);
        lock_release(&chunk->lock);
    }
}

/* Opens what glibc writes to in the child before any handler runs, where it would find zeros. */
static long stop_world(const struct call *call)
{
    map_lock();
    world_stop_movers();
    open_range((const char *)call->start - STACK_REACH_BYTES, 2 * STACK_REACH_BYTES);
    for (FILE *stream = config.host.own_malloc && forking.by_libc ? streams : NULL; stream;
         stream = stream->_chain) {
        open_range(stream, sizeof(struct _IO_FILE));
        open_range(stream->_lock, 2 * sizeof(void *));
    }
    world_stop_faults();
    frames_note_fork();
    for_each_chunk (chunk, 0, tiering_is_on() ? ADDRESS_END : 0)
        chunk->arrived = (struct pageset){{0}};
    family_before_fork();
    stores_before_fork();
    mem_before_fork();
    return 0;
}

/* Only libc's own fork locks the streams and the allocator. _Fork may have interrupted either. */
static void prepare(bool by_libc)
{
    if (forking.depth++)
        return;
    vm_init();
    forking.signal_mask = thread_block_signals();
    forking.parent_pid = (int)sys_certain(SYS_getpid);
    thread_inside++;
    forking.by_libc = by_libc;
    if (by_libc)
        streams_lock();
    forking.allocator = by_libc && has_allocator ? registered_allocator : (struct allocator){0};
    if (forking.allocator.prepare)
        forking.allocator.prepare();
    guard_call_masked(stop_world, (struct call){.start = (uintptr_t)__builtin_frame_address(0)});
    thread_inside--;
}

static void prepare_for_libc(void)
{
    prepare(true);
}

void fork_prepare(void)
{
    prepare(false);
}

static void resume(bool child)
{
    void (*release_allocator)(void) = child ? forking.allocator.child : forking.allocator.parent;

    if (release_allocator)
        release_allocator();
    if (forking.by_libc)
        (child ? streams_reset_lock : streams_unlock)();
}

void fork_parent(void)
{
    if (--forking.depth)
        return;
    thread_inside++;
    mem_after_fork();
    stores_after_fork(false);
    family_after_fork_parent();
    world_resume();
    map_unlock();
    resume(false);
    thread_inside--;
    thread_restore_signals(forking.signal_mask);
}

static void give_up_in_child(int error)
{
    bool was_stopped = atomic_exchange(&tiers.mode, TIERING_STOPPED) == TIERING_STOPPED;

    for_each_chunk (chunk, 0, ADDRESS_END)
        chunk_restore_unprotected(chunk);
    engine_abandon();
    if (!was_stopped)
        log_warn("a forked child cannot have a userfaultfd (%s), so it runs untiered",
                 sys_error_text(error));
}

static long rebuild(const struct call *call)
{
    enum tiering_mode mode = TIERING_ON;
    int error;

    (void)call;
    mem_after_fork();
    resume_threads = background_is_started();
    memset(zeroed_start, 0, (size_t)(zeroed_end - zeroed_start));
    stores_after_fork(true);
    holders_reset();
    fd_close(FD_REPORT);
    fd_close(FD_SMAPS);
    fd_close(FD_STAT);
    tiers.ram_reserved_pages = 0;
    if (handlers_were_interrupted())
        log_fatal("a fault was being served at the moment of a fork; the child cannot go on");
    world_forget_other_threads();
    resume(true);
    atomic_compare_exchange_strong(&tiers.mode, &mode, TIERING_DORMANT);
    youth_begin(forking.parent_pid);
    admission_after_fork_child();
    vmas_after_fork_child();
    vm_after_fork_child();
    error = engine ? engine->after_fork() : 0;
    if (error)
        give_up_in_child(error);
    world_resume();
    map_unlock();
    return 0;
}

void fork_child(void)
{
    if (--forking.depth)
        return;
    guard_call_masked(rebuild, (struct call){0});
    thread_restore_signals(forking.signal_mask);
}

void fork_settle(void)
{
    if (resume_threads)
        background_start_in_child();
    resume_threads = false;
}
