/* libtier/engine: uffd.c, mprotect.c and frames.c, call by call. */

bool uffd;          /* the engine; otherwise mprotect */
bool has_userfault; /* the mprotect engine may have it too, for migrations */
bool has_move;      /* UFFDIO_MOVE */

mtype = { OPEN, READ, COPYING, HIDDEN, ABSENT };

byte side = NOTHING; /* a hidden frame */
byte copy = NOTHING; /* the shadow, or the compressed object */
bool copies_unsure;

#define by_userfault(access) (access == COPYING && has_userfault)
#define protection_for(access)                                                                     \
    (access == OPEN || by_userfault(access) -> PROT_WRITE                                          \
                                            : (access == READ || access == COPYING -> PROT_READ : PROT_NONE))

inline unregister() {
    write_protected = false;
    registered = false
}

inline tighten(was_open, to) {
    if
    :: uffd ->
        registered = true;
        if
        :: to == HIDDEN && has_move -> move_out(side)
        :: to == HIDDEN && !has_move ->
            uffd_protect(with(protect_before_hiding) || write_protected);
            side = frame;
            dontneed()
        :: (to == READ || to == COPYING) && was_open -> uffd_protect(with(protect_before_copying))
        :: else
        fi
    :: !uffd && by_userfault(to) ->
        registered = true;
        uffd_protect(true);
        protection = PROT_WRITE
    :: else ->
        protection = protection_for(to);
        unregister()
    fi
}

inline install(contents, to) {
    if
    :: uffd && with(install_protected) -> uffd_copy(contents, to != OPEN)
    :: uffd && !with(install_protected) -> uffd_copy(contents, false); uffd_protect(to != OPEN)
    :: !uffd && with(fill_before_opening) -> frame = contents; protection = protection_for(to)
    :: else -> protection = protection_for(to); frame = contents
    fi
}

/* From READ and from COPYING the calls are the same. */
inline relax(from, to) {
    if
    :: !uffd ->
        protection = protection_for(to);
        unregister()
    :: uffd && from == ABSENT
    :: uffd && from == HIDDEN && to == ABSENT -> side = NOTHING
    :: uffd && from == HIDDEN && to != ABSENT && has_move ->
        move_in(side);
        if
        :: to != OPEN -> uffd_protect(true); copies_unsure = with(distrust_after_move)
        :: else
        fi
    :: uffd && from == HIDDEN && to != ABSENT && !has_move -> uffd_copy(side, to != OPEN); side = NOTHING
    :: else -> uffd_protect(to != OPEN)
    fi
}

/* Takes the frame out, and puts it back if it differs. */
inline take(place, expected, taken) {
    move_out(place);
    if
    :: place != expected && with(compare_after_taking) -> move_in(place); taken = false
    :: else -> taken = true
    fi
}

inline evict(expected, scratch, evicted) {
    if
    :: uffd && has_move -> take(scratch, expected, evicted)
    :: uffd && !has_move -> dontneed(); evicted = true
    :: !uffd ->
        if
        :: with(hide_before_discarding) -> protection = PROT_NONE; unregister(); dontneed()
        :: else -> dontneed(); protection = PROT_NONE; unregister()
        fi;
        evicted = true
    fi
}

/* `incoming` is `copy` if `from_shadow`. The old frame becomes `copy` if `keep_shadow`. */
inline swap(incoming, scratch, from_shadow, keep_shadow, swapped) {
    if
    :: has_move ->
        take(scratch, incoming, swapped);
        if
        :: swapped && keep_shadow -> move_in(incoming); copy = scratch; relax(COPYING, READ)
        :: swapped && !keep_shadow -> move_in(incoming); relax(COPYING, OPEN)
        :: else
        fi
    :: !has_move && from_shadow -> remap_in(copy); swapped = true
    :: !has_move && !from_shadow && !keep_shadow ->
        evict(incoming, scratch, swapped);
        install(incoming, OPEN)
    :: else ->
        if
        :: !uffd && with(hide_before_remapping) -> tighten(false, HIDDEN)
        :: else
        fi;
        move_out(copy);
        install(incoming, READ);
        swapped = true
    fi
}
