/*
 * One page under libtier/space and libtier/move, with two threads of the program and a mover, on
 * each engine and kind of kernel. Spin tries every interleaving of their steps, and checks that:
 *
 *   - a read sees the last write, or zeros after a discard;
 *   - a system call under a hold never faults;
 *   - every change of state is one that space/page.h allows;
 *   - whenever the chunk is unlocked, the kernel's view matches the state, no copy is leaked, and a
 *     SHADOWED page equals its copy;
 *   - nothing deadlocks.
 *
 * Tiers 0 and 1 are `ram` and tier 2 is compressed. The checksum is taken to collide always, so
 * nothing rests on it. Not modelled: fork, mremap, failing system calls, writes by devices, and the
 * shorter steps that sigsegv takes in a program with one thread.
 *
 * check.py runs this whole, and then without each step that stands in with(). Only the first two
 * checks apply then, so a missing step has to harm the program and not just the bookkeeping.
 */
byte missing_step;

#define with(step) (missing_step != step)
#define invariant(condition) assert(missing_step || (condition))

#include "generated.pml"
#include "kernel.pml"

#define COMPRESSED 2

byte tier, copy_tier;

#include "engine.pml"

byte state = EMPTY;
bool locked, claimed; /* chunk->lock and chunk->move_lock */
bool held, efault;
byte twin = NOTHING; /* in a window, if chunk->twins names one */

byte last_written = ZEROS;

#define unreadable (state == GATED || state == WATCHED || state == STORED)
#define read_only (state == SHADOWED || state == MOVING)
#define writable (state == MAPPED || state == STALE)

inline set_state(next) {
    d_step {
        invariant((successors(state) >> next) & 1);
        state = next;
        twin = (with(change_forgets_twin) -> NOTHING : twin)
    }
}

inline drop_copy(next) {
    d_step { copy = NOTHING; copy_tier = 0 };
    set_state(next)
}

inline acquire(lock) {
    d_step { !lock -> lock = true }
}

inline unlock() {
    d_step {
        if
        :: writable -> invariant(!would_fault(true) && (copy_tier == 0) == (state == MAPPED))
        :: read_only -> invariant(!would_fault(false) && would_fault(true))
        :: state == WATCHED || state == STORED -> invariant(would_fault(false))
        :: else
        fi;
        invariant((copy != NOTHING) == (copy_tier != 0));
        invariant(state != SHADOWED || copy == frame);
        invariant((side != NOTHING) == (holes && state == WATCHED));
        locked = false
    }
}

/*
 * move/restore.c: open_pages(). A stored page may come back with or without its copy. A write to a
 * MOVING page leaves the copy to the mover.
 */
inline open_page(write, to_tier) {
    if
    :: state == STORED && !write -> install(copy, READ); tier = to_tier; set_state(SHADOWED)
    :: state == STORED ->
        install(copy, OPEN); tier = to_tier; set_state(STALE);
        if :: twin = copy :: skip /* the window is busy */ fi
    :: state == STORED -> install(copy, OPEN); tier = to_tier; drop_copy(MAPPED)
    :: state == GATED -> relax(ABSENT, OPEN); set_state(EMPTY)
    :: state == WATCHED && !write && (copy_tier == 1 || (copy_tier && !with(stale_after_hiding))) ->
        relax(HIDDEN, READ);
        set_state(SHADOWED)
    :: state == WATCHED && copy_tier == COMPRESSED -> relax(HIDDEN, OPEN); set_state(STALE)
    :: state == WATCHED && (!copy_tier || write) -> relax(HIDDEN, OPEN); drop_copy(MAPPED)
    :: state == WATCHED && tier == 1 && holes -> /* run_promote() */
        install(side, OPEN); relax(HIDDEN, ABSENT); tier = 0; drop_copy(MAPPED)
    :: read_only && write && copy_tier -> relax(READ, OPEN); set_state(STALE)
    :: read_only && write && (state == SHADOWED || !copy_tier) -> relax(READ, OPEN); drop_copy(MAPPED)
    :: else
    fi
}

/* move/fault.c: open_in_chunk(). The state may have changed since the access faulted. */
inline serve(write) {
    acquire(locked);
    open_page(write, 0);
    if
    :: state == EMPTY && registered && frame == NOTHING -> uffd_copy(ZEROS, false); set_state(MAPPED)
    :: state == EMPTY && registered -> unregister()
    :: else
    fi;
    unlock()
}

inline touch(write, contents) {
    frame = (frame == NOTHING -> ZEROS : frame);
    assert(frame == last_written);
    frame = (write -> contents : frame);
    last_written = frame
}

/* An access that faults is served, and then is just another access. */
inline access(write) {
    if
    :: d_step { !would_fault(write) -> touch(write, 1) }
    :: d_step { !would_fault(write) -> touch(write, 2) }
    :: would_fault(write) -> serve(write)
    fi
}

/* vm/hold.c. The uffd engine needs no holds: there a system call is an access. */
inline system_call(write) {
    held = true;
    if
    :: locked && with(hold_looks_at_lock) -> serve(write)
    :: else ->
        if
        :: unreadable || (write && read_only) -> serve(write)
        :: else
        fi
    fi;
    d_step { efault = would_fault(write); assert(!efault); touch(write, 1) };
    held = false
}

/* MADV_DONTNEED by the program, and move/restore.c: run_discarded(). */
inline discard() {
    acquire(claimed);
    acquire(locked);
    d_step { frame = NOTHING; write_protected = false; last_written = ZEROS };
    if
    :: state == SHADOWED -> relax(READ, OPEN); drop_copy(MAPPED)
    :: state == WATCHED -> relax(HIDDEN, ABSENT)
    :: else
    fi;
    if
    :: state == STORED && !with(discard_drops_copy)
    :: else ->
        tier = 0;
        if
        :: unreadable -> drop_copy(GATED)
        :: else -> drop_copy(EMPTY)
        fi
    fi;
    if
    :: guard -> guard = !with(discard_removes_guard); set_state(EMPTY)
    :: else
    fi;
    if
    :: state == EMPTY && sigbus && registered && !held -> set_state(GATED)
    :: state == EMPTY && !(sigbus && registered && !held) -> give_placeholder()
    :: else
    fi;
    unlock();
    claimed = false
}

proctype program(bool makes_calls) {
    do
    :: access(false)
    :: access(true)
    :: makes_calls && !uffd -> system_call(false)
    :: makes_calls && !uffd -> system_call(true)
    :: makes_calls -> discard()
    od
}

/* move/transaction.c. Entered and left with the chunk locked. */
inline transaction(target) {
    clean = copy_tier && copy_tier == target &&
            (target != COMPRESSED || state == SHADOWED || !with(compare_stale_copy));
    is_equal = state != STALE || !with(compare_stale_frame);
    if
    :: state == WATCHED -> relax(HIDDEN, READ)
    :: else
    fi;
    tighten(writable, READ);
    if
    :: copy_tier && copy_tier == target -> set_state(MOVING)
    :: else -> drop_copy(MOVING)
    fi;

    unlock();
    staged = (clean && target == COMPRESSED -> NOTHING : frame);
    acquire(locked);

    if
    :: (state == MOVING || !with(commit_sees_abort)) && !(held && with(commit_sees_hold)) &&
       !(clean && target != COMPRESSED && !has_move && !is_equal && copy != staged) ->
        commit(target)
    :: skip /* also when the tier is full, or the page incompressible */
    fi;
    if
    :: state == MOVING -> relax(READ, OPEN); drop_copy(MAPPED)
    :: state == STALE -> drop_copy(MAPPED)
    :: else
    fi
}

inline commit(target) {
    if
    :: target == COMPRESSED ->
        evict(staged, scratch, done);
        if
        :: done -> copy = (clean -> copy : staged); tier = target; copy_tier = target; set_state(STORED)
        :: else
        fi
    :: else ->
        if
        :: keep_shadow = target < tier
        :: keep_shadow = false
        fi;
        if
        :: clean -> swap(copy, scratch, true, is_equal, false, done)
        :: else -> swap(staged, scratch, false, false, keep_shadow, done)
        fi;
        if
        :: done ->
            if
            :: keep_shadow -> copy_tier = tier; set_state(SHADOWED)
            :: else -> copy_tier = 0; set_state(MAPPED)
            fi;
            tier = target
        :: else
        fi
    fi
}

/* move/window.c. Whichever thread does this has both locks, so the mover stands for them all. */
inline leave_window() {
    withdraw(staged);
    if
    :: staged == twin || !with(compare_with_twin) -> tier = COMPRESSED; set_state(STORED)
    :: else ->
        if
        :: copy = staged; tier = COMPRESSED; set_state(STORED)
        :: install(staged, OPEN); drop_copy(MAPPED) /* the tier is full */
        fi
    fi
}

#define resident (writable || state == SHADOWED || state == WATCHED || state == MOVING)
#define may_restrict !(held && with(mover_sees_hold))

proctype mover() {
    byte to, staged, scratch;
    bool clean, is_equal, keep_shadow, done;

    do
    ::  d_step { !claimed || !with(one_mover_at_a_time) -> claimed = true };
        acquire(locked);
        if :: to = 0 :: to = 1 :: to = COMPRESSED fi;
        if
        :: resident && tier != to && may_restrict -> transaction(to)
        :: state == STORED && to != COMPRESSED -> open_page(false, to)
        :: state == STALE && twin != NOTHING && !(held && with(window_sees_hold)) -> leave_window()

        /* The tracker watches the page, or stops. */
        :: (writable || state == SHADOWED) && may_restrict ->
            tighten(writable, HIDDEN);
            if
            :: writable && copy_tier == 1 && with(hiding_drops_stale_frame) -> drop_copy(WATCHED)
            :: else -> set_state(WATCHED)
            fi
        :: state == WATCHED -> open_page(false, 0)

        /* Its shadow is reclaimed. */
        :: state == SHADOWED -> open_page(true, 0)
        :: state == WATCHED -> drop_copy(WATCHED)
        :: state == STALE -> drop_copy(MAPPED)

        /* A census finds it in use, or a cap gates it. */
        :: state == EMPTY && frame != NOTHING -> set_state(MAPPED)
        :: state == EMPTY && may_restrict -> tighten(true, ABSENT); set_state(GATED)
        :: skip
        fi;
        d_step { to = 0; staged = 0; scratch = 0; clean = false; is_equal = false };
        d_step { keep_shadow = false; done = false };
        unlock();
        claimed = false
    od
}

init {
    atomic {
        c_code {
            now.missing_step = atoi(getenv("MISSING_STEP"));
            now.uffd = getenv("UFFD") != NULL;
            now.sigbus = getenv("SIGBUS") != NULL;
            now.has_move = getenv("MOVE") != NULL;
            now.has_guards = getenv("GUARDS") != NULL;
        };
        run program(true);
        run program(false);
        run mover();
        /* While a mover holds its claim, a second one only waits. */
        if
        :: !with(one_mover_at_a_time) -> run mover()
        :: else
        fi
    }
}
