/*
 * An engine makes the kernel's view of a page match its state, and catches the accesses that this
 * forbids. There is one for each way of hiding a page: uffd/uffd.c, signals/sigbus.c and
 * signals/sigsegv.c. Every call on a run needs the chunk's lock.
 *
 * Taking access away may fail, and says for which pages it worked. Giving access back may not: the
 * engine insists, and ends the process rather than let the program see wrong bytes.
 */
#pragma once

#include "engine/probe.h"
#include "engine/staging.h"
#include "settings/settings.h"
#include "space/mapping.h"

enum access {
    ACCESS_OPEN,
    ACCESS_READ,   /* writes fault */
    ACCESS_HIDDEN, /* every access faults, and the frame is kept */
    ACCESS_ABSENT, /* every access faults */
};

/* Copies of some of a chunk's pages. They are packed, so a run of pages is a run here too. */
struct batch {
    char *bytes;
    const uint8_t *slots; /* each page's place */
};

static inline char *batch_page(struct batch batch, unsigned page)
{
    return batch.bytes + batch.slots[page] * page_size;
}

/* Entries from `discarded` on may be NULL. */
struct engine {
    const char *mechanism; /* "uffd", "sigbus" or "sigsegv" */
    bool splits_vmas;      /* each boundary between pages of different access costs a VMA */
    bool uses_signals;     /* and so a system call fails on a restricted page */

    /* Makes a new child safe. On failure nothing is caught there. */
    int (*after_fork)(void);

    /* To any access but ACCESS_OPEN, from ACCESS_OPEN or ACCESS_READ. */
    struct pageset (*tighten)(struct run run, enum access from, enum access to);

    /* Never fails. From ACCESS_ABSENT only to ACCESS_OPEN; to ACCESS_ABSENT only once discarded. */
    void (*relax)(struct run run, enum access from, enum access to);

    /* Fills absent pages, in such a way that no thread sees one half filled. */
    void (*install)(struct run run, const void *bytes, enum access to);

    /*
     * From ACCESS_READ to ACCESS_ABSENT. Where the engine can tell, it leaves the pages that a
     * device has pinned or has made differ from `expected`. That is NULL for pages that have been
     * write-protected since they were filled. Returns those that went.
     */
    struct pageset (*evict)(struct chunk *chunk, const struct pageset *pages,
                            const struct batch *expected, struct spent_frames *spent);

    /*
     * From ACCESS_OPEN to ACCESS_ABSENT, with the last bytes of each page left at its offset from
     * `to`, in a staging area that holds no frames unless earlier calls copied there. Leaves the
     * pages that are pinned, or have come to be held. Returns those that went. Safe in a fault.
     */
    struct pageset (*withdraw)(struct run run, char *to);

    /* Makes the next read of `page`, which holds no data, a fault. */
    void (*set_trap)(char *page);

    /* After the program has discarded pages. Their states are up to date. */
    void (*discarded)(struct run run);

    /* After pages that tighten() made absent have become STORED. */
    void (*seal)(struct run run);

    /* Starts the engine's threads, from the background thread. */
    int (*start)(void);

    /* After a fault on pages that allow the access. Returns how many had no frame and got one. */
    unsigned (*settle)(struct run run, enum access access, bool write);

    /* Undoes the last traces on open pages. */
    void (*release)(struct run run);

    /* Removes from `present`, as mincore reported it, the pages that only the engine has mapped. */
    void (*exclude_placeholders)(struct chunk *chunk, struct pageset *present);

    /* Unmaps such pages in a run that was asked to leave, so that mincore finds none of it. */
    void (*drop_placeholders)(struct run run);

    /*
     * Gets ready for every hole in a mapping to fault, or returns false: see registration.h. Needs
     * the map lock, and no chunk's.
     */
    bool (*prepare_whole)(const struct mapping *mapping);
};

extern const struct engine uffd_engine, sigbus_engine, sigsegv_engine;

/* NULL where none can run. Only engine.c writes it, under the map lock. */
extern const struct engine *_Atomic engine;

/* Calls an entry that may be NULL, or that no engine may be there for. Gives 0 otherwise. */
#define engine_try(entry, ...)                                                                     \
    (engine && engine->entry ? engine->entry(__VA_ARGS__)                                          \
                             : (__typeof__(engine->entry(__VA_ARGS__)))0)

/* The value of the `engine` setting, and the mechanism. Both are "none" where no engine can run. */
const char *engine_name(void);
const char *engine_mechanism(void);

bool engine_splits_vmas(void);
bool engine_stores_in_vmas(void); /* even a stored run costs them */
bool engine_fails_system_calls(void);

/*
 * Serves a fault, with fault_lock shared. True if the page was restricted against this access, and
 * no longer is. Otherwise `version` tells whether it has changed since an earlier call.
 */
typedef bool fault_server(uintptr_t addr, bool write, uint32_t *version);

/* Calls the server that engine_choose() was given. */
fault_server engine_serve;

/*
 * Opens the engine that `choice` allows, and makes it the one that runs. `unfit_for_signals` says
 * why faults cannot be served by signals in this program, or is NULL.
 */
int engine_choose(enum engine_choice choice, const char *unfit_for_signals, fault_server *serve,
                  char error[SETTINGS_ERROR_BYTES]);

/* Before our threads start: takes `sigbus` in place of `sigsegv`, if the process may have it. */
void engine_prepare(void);

/* In a child whose after_fork() has failed. */
void engine_abandon(void);

/*
 * Runs `read`, which reads pages of a chunk that the caller has locked. A discard that passed no
 * wrapper may have left a hole there, whose fault would wait for that lock. Such a fault is served
 * without it, with write-protected zeros.
 */
void engine_read_locked(void (*read)(void *), void *argument);
bool engine_is_reading_locked(void);

/*
 * For calls that must succeed: `while (engine_must_retry(sys(...), &attempts, "what"));`
 * Waits out a shortage of memory or mappings, and ends the process if the call keeps failing.
 */
bool engine_must_retry(long result, unsigned *attempts, const char *what);

#define engine_insist(what, call)                                                                  \
    for (unsigned attempts_ = 0; engine_must_retry(call, &attempts_, what);)                       \
    continue

#define sys_insist(what, ...) engine_insist(what, sys(__VA_ARGS__))
