/*
 * What a program may do to its memory that some kernels or file systems cannot combine with
 * tiering. Where one of these applies, pages stay where they are, and the log says so once.
 */
#pragma once

#include "space/chunk.h"

enum hazard {
    HAZARD_MERGING = 1 << 0,    /* KSM may merge its pages */
    HAZARD_HUGE_PAGES = 1 << 1, /* it has asked for huge pages */
    HAZARD_UNSEEN_IO = 1 << 2,  /* it starts I/O whose buffers no wrapper sees */
    HAZARD_PINS = 1 << 3,       /* it may keep frames pinned for as long as it likes */
};

/* Before the program's call. Waits for the transactions that began without knowing. */
void hazards_note(unsigned hazards);
void hazards_note_advice(int advice);

/* For one that was found after the fact. Takes no lock. */
void hazards_found(unsigned hazards);

/* Whether pages of the claimed chunk may be moved or hidden. */
bool hazards_allow(const struct chunk *chunk);

/*
 * A stricter test that reads no file, for a fault. It relies on what hazards_allow() found when the
 * locked chunk's pages were stored.
 */
bool hazards_are_absent(const struct chunk *chunk);

/* Whether a page that has been write-protected since it was filled can be dropped unseen. */
bool hazards_spare_shadows(void);

/* Whether UFFDIO_MOVE is in use, and refuses the frames of any direct I/O on this file. */
bool hazards_file_pins(int fd);
