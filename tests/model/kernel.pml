/* The kernel's view of one page. Each inline is one system call, and so one step. */

#define ZEROS 0
#define NOTHING 3 /* contents are ZEROS, 1 or 2 */

#define PROT_NONE 0
#define PROT_READ 1
#define PROT_WRITE 2

byte frame = NOTHING;
byte protection = PROT_WRITE;
bool guard;           /* survives a discard and a change of protection */
bool registered;      /* with userfaultfd, for missing and write-protect faults */
bool write_protected; /* goes with the frame, even under UFFDIO_MOVE */

#define would_fault(write)                                                                         \
    (guard || protection < PROT_READ + write || (registered && frame == NOTHING) ||                \
     (write && write_protected))

inline dontneed() {
    d_step { frame = NOTHING; write_protected = false }
}

/* One system call, but two steps: the kernel frees the frame before it marks the page. */
inline guard_install() {
    dontneed();
    d_step { frame = NOTHING; guard = true }
}

inline uffd_protect(on) {
    write_protected = on && frame != NOTHING
}

inline uffd_copy(contents, protected) {
    d_step { invariant(registered && frame == NOTHING); frame = contents; write_protected = protected }
}

/* UFFDIO_MOVE, or mremap with MREMAP_DONTUNMAP. */
inline move_out(place) {
    d_step { place = frame; frame = NOTHING; write_protected = false }
}

inline move_in(place) {
    d_step { invariant(registered && frame == NOTHING); frame = place; place = NOTHING }
}

inline remap_in(place) {
    d_step {
        frame = place; place = NOTHING;
        protection = PROT_WRITE; registered = false; write_protected = false
    }
}
