/* libtier/engine: the three engines, holes.c and frames.c, call by call. */

bool uffd, sigbus; /* the engine; otherwise sigsegv */
bool has_move;     /* UFFDIO_MOVE */
bool has_guards;   /* MADV_GUARD_INSTALL, under sigsegv */

#define holes (uffd || sigbus)

mtype = { OPEN, READ, HIDDEN, ABSENT };

byte side = NOTHING; /* a hidden frame */
byte copy = NOTHING; /* the shadow, or the compressed object */

#define protection_for(access)                                                                     \
    (access == OPEN -> PROT_WRITE : (access == READ -> PROT_READ : PROT_NONE))

inline unregister() {
    write_protected = false;
    registered = false
}

inline tighten(was_open, to) {
    if
    :: holes ->
        registered = true;
        if
        :: to == HIDDEN && has_move -> move_out(side)
        :: to == HIDDEN && !has_move ->
            uffd_protect(with(protect_before_hiding) || write_protected);
            side = frame;
            dontneed()
        :: to == READ && was_open -> uffd_protect(with(protect_before_copying))
        :: to == ABSENT && sigbus -> uffd_protect(true) /* it may be a placeholder */
        :: else
        fi
    :: else -> protection = protection_for(to)
    fi
}

/* The page is PROT_NONE, and stays so if it cannot be given a guard. */
inline seal() {
    if
    :: has_guards -> guard_install(); protection = PROT_WRITE
    :: dontneed()
    fi
}

inline install(contents, to) {
    if
    :: guard ->
        protection = (with(fence_before_unguarding) -> PROT_NONE : protection);
        guard = false
    :: else
    fi;
    if
    :: holes && with(install_protected) -> uffd_copy(contents, to != OPEN)
    :: holes && !with(install_protected) -> uffd_copy(contents, false); uffd_protect(to != OPEN)
    :: !holes && with(fill_before_opening) -> frame = contents; protection = protection_for(to)
    :: else -> protection = protection_for(to); frame = contents
    fi
}

/* Under sigbus a system call fails on any hole, so an open page gets the zero page. */
inline give_placeholder() {
    d_step {
        if
        :: sigbus && registered && frame == NOTHING && with(placeholders) -> frame = ZEROS
        :: else
        fi
    }
}

#define moves_in(to) (has_move && !(to == READ && copy_tier == 1 && with(unhide_protected)))

inline relax(from, to) {
    if
    :: !holes -> protection = protection_for(to)
    :: holes && from == ABSENT -> uffd_protect(false); give_placeholder()
    :: holes && from == HIDDEN && to == ABSENT -> side = NOTHING
    :: holes && from == HIDDEN && to != ABSENT && moves_in(to) -> move_in(side); uffd_protect(to != OPEN)
    :: holes && from == HIDDEN && to != ABSENT && !moves_in(to) -> uffd_copy(side, to != OPEN); side = NOTHING
    :: else -> uffd_protect(to != OPEN)
    fi
}

/* Takes the frame out, and puts it back if it differs. NOTHING is expected of a clean page. */
inline take(place, expected, taken) {
    move_out(place);
    if
    :: expected != NOTHING && place != expected && with(compare_after_taking) ->
        move_in(place);
        taken = false
    :: else -> taken = true
    fi
}

inline evict(expected, scratch, evicted) {
    if
    :: has_move && (uffd || expected != NOTHING) -> take(scratch, expected, evicted)
    :: holes && !(has_move && (uffd || expected != NOTHING)) -> dontneed(); evicted = true
    :: !holes ->
        if
        :: !with(hide_before_discarding) -> dontneed(); protection = PROT_NONE
        :: !with(fence_before_guarding) -> guard_install()
        :: else -> protection = PROT_NONE; seal()
        fi;
        evicted = true
    fi
}

inline withdraw(bytes) {
    if
    :: has_move -> move_out(bytes)
    :: else ->
        if
        :: with(protect_before_withdrawing) -> tighten(true, READ)
        :: else
        fi;
        bytes = frame;
        if
        :: holes -> dontneed()
        :: else -> protection = PROT_NONE; seal()
        fi
    fi
}

/* `incoming` is `copy` if `from_shadow`. The old frame becomes `copy` if `keep_shadow`. */
inline swap(incoming, scratch, from_shadow, is_equal, keep_shadow, swapped) {
    if
    :: has_move ->
        take(scratch, (is_equal -> NOTHING : incoming), swapped);
        if
        :: swapped && keep_shadow -> install(incoming, READ); copy = scratch
        :: swapped && !keep_shadow -> move_in(incoming); relax(READ, OPEN)
        :: else
        fi
    :: !has_move && from_shadow -> remap_in(copy); swapped = true
    :: !has_move && !from_shadow && !keep_shadow ->
        evict(incoming, scratch, swapped);
        install(incoming, OPEN)
    :: else ->
        if
        :: !holes && with(hide_before_remapping) -> tighten(false, HIDDEN)
        :: else
        fi;
        move_out(copy);
        install(incoming, READ);
        swapped = true
    fi
}
