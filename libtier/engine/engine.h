/*
 * An engine makes the kernel's view of a page match its state, and catches the accesses that this
 * forbids. Every call on a run needs the chunk's lock.
 *
 * Taking access away may fail, and says for which pages it worked. Giving access back may not: the
 * engine insists, and ends the process rather than let the program see wrong bytes.
 */
#pragma once

#include "engine/probe.h"
#include "settings/settings.h"
#include "space/chunk.h"
#include "space/mapping.h"

enum access {
    ACCESS_OPEN,
    ACCESS_READ,    /* writes fault */
    ACCESS_COPYING, /* the same, and ready for frames_swap() */
    ACCESS_HIDDEN,  /* every access faults, and the frame is kept */
    ACCESS_ABSENT,  /* every access faults */
};

/* What the mover offers an engine. */
struct fault_service {
    /*
     * Called with fault_lock shared. True if the page was restricted against this access, and no
     * longer is. Otherwise `version` tells whether it has changed since an earlier call.
     */
    bool (*serve)(uintptr_t addr, bool write, uint32_t *version);
};

struct engine {
    const char *name;      /* a value of the `engine` setting */
    const char *mechanism; /* "uffd", "sigbus" or "sigsegv" */

    /* Each boundary between pages of different access costs a VMA. */
    bool splits_vmas;

    /* Faults come as signals, so system calls fail on restricted pages. */
    bool uses_signals;

    /* Gets what it needs while the process still has its first privileges. */
    int (*open)(void);

    /*
     * Before our threads get their own descriptor table, and then on one of them. The first call of
     * prepare() may put another table of the same name in `engine`.
     */
    void (*prepare)(void);
    int (*start)(void);

    /* Makes a new child safe. On failure nothing is caught there. */
    int (*after_fork)(void);

    /* To any access but ACCESS_OPEN, from ACCESS_OPEN or ACCESS_READ. */
    struct pageset (*tighten)(struct run run, enum access from, enum access to);

    /* Never fails. From ACCESS_ABSENT only to ACCESS_OPEN; to ACCESS_ABSENT only once discarded. */
    void (*relax)(struct run run, enum access from, enum access to);

    /* Fills absent pages, in such a way that no thread sees one half filled. */
    void (*install)(struct run run, const void *bytes, enum access to);

    /*
     * From ACCESS_READ to ACCESS_ABSENT, for pages that still equal `expected` and that no device
     * has pinned. Frames may be left in `scratch`, which is part of a staging area.
     */
    struct pageset (*evict)(struct run run, const void *expected, void *scratch);

    /* After a fault on pages that allow the access. Returns how many had no frame and got one. */
    unsigned (*settle)(struct run run, enum access access, bool write);

    /* After the program has discarded pages. Their states are up to date. May be NULL. */
    void (*discarded)(struct run run);

    /* See engine_exclude_placeholders(). May be NULL. */
    void (*exclude_placeholders)(struct chunk *chunk, struct pageset *present);

    /* See engine_drop_placeholders(). May be NULL. */
    void (*drop_placeholders)(struct run run);

    /*
     * Gets ready for every hole in a mapping to fault, or returns false. Needs the map lock, and no
     * chunk's. NULL where mappings cannot be spanned: see engine/spans.h.
     */
    bool (*prepare_span)(const struct mapping *mapping);

    /* Undoes the last traces on open pages. */
    void (*release)(struct run run);

    /* Makes the next read of `page`, which holds no data, a fault. */
    void (*set_trap)(char *page);
};

extern const struct engine uffd_engine;
extern const struct engine mprotect_engine;

/* NULL where none can run. */
extern const struct engine *_Atomic engine;

/* How pages are hidden: "uffd", "sigbus" or "sigsegv". "none" where no engine can run. */
const char *engine_mechanism(void);

/* Whether each boundary between pages of different access costs a VMA. */
bool engine_splits_vmas(void);

/* Whether a system call fails on a restricted page, so that its buffers must be opened first. */
bool engine_fails_system_calls(void);

/* Whether hiding and eviction take frames by UFFDIO_MOVE, which refuses those shared by a fork. */
bool engine_takes_frames(void);

/* For the caller that has discarded a run for the program, and still has its chunk locked. */
void engine_note_discard(struct run run);

/* Removes from `present`, as mincore reported it, the pages that only the engine has mapped. */
void engine_exclude_placeholders(struct chunk *chunk, struct pageset *present);

/* Unmaps such pages in a locked run that was asked to leave, so that mincore finds none of it. */
void engine_drop_placeholders(struct run run);

/*
 * Runs `read`, which reads pages of a chunk that the caller has locked. A discard that passed no
 * wrapper may have left a hole there, whose fault would wait for that lock. Such a fault is served
 * without it, with write-protected zeros.
 */
void engine_read_locked(void (*read)(void *), void *argument);
bool engine_is_reading_locked(void);

/*
 * Opens the engine that `choice` allows, and makes it the one that runs. `unfit_for_signals` says
 * why faults cannot be served by signals in this program, or is NULL.
 */
int engine_choose(enum engine_choice choice, const char *unfit_for_signals,
                  char error[SETTINGS_ERROR_BYTES]);

extern const struct fault_service *fault_service;

/*
 * For calls that must succeed: `while (engine_must_retry(sys(...), &attempts, "what"));`
 * Waits out a shortage of memory or mappings, and ends the process if the call keeps failing.
 */
bool engine_must_retry(long result, unsigned *attempts, const char *what);

#define sys_insist(what, ...)                                                                      \
    do {                                                                                           \
        unsigned attempts = 0;                                                                     \
        while (engine_must_retry(sys(__VA_ARGS__), &attempts, what))                               \
            ;                                                                                      \
    } while (0)
