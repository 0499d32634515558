/*
 * Start-up and the switches of the running library. Any thread may call these: they guard
 * themselves. None touches errno.
 */
#pragma once

#include "runtime/settings.h"

/*
 * Whether malloc and the program's own mappings are managed. Reads the settings at the first call,
 * without allocating. The answer never changes.
 */
bool runtime_manages_heap(void);

/* What the layers further out know about the program. */
struct runtime_host {
    bool wrapped;    /* the program's libc calls reach our wrappers; not so after dlopen */
    bool own_malloc; /* the executable defines malloc, so even libc's allocations may be managed */
    const char *unfit_for_signals; /* why the mprotect engine cannot be exact here, or NULL */
};

/* Called once, from the library's constructor. Chooses the engine and starts no thread. */
void runtime_start(const struct runtime_host *host);

/*
 * Starts the background threads, if there is managed memory and they are not running. That happens
 * by itself once the program has mapped enough; call it on other signs of a long life.
 */
void runtime_activate(void);

/*
 * The program is about to do I/O on memory that no wrapper sees, as io_uring does. Unless the
 * engine is exact for that, this brings every page back and stops tiering, with one warning.
 */
void runtime_note_unseen_io(const char *what);

/* Frees the number `fd`, which fd_next_ours() named, for the program to dup2 onto. */
void runtime_vacate_fd(int fd);

/* `name` and `value` lie in unmanaged memory. On failure `error` says why. */
int runtime_set(int domain, const char *name, const char *value, char error[SETTINGS_ERROR_BYTES]);

/* The same for the program's own strings. Logs the error. */
int runtime_set_logged(int domain, const char *name, const char *value);

/* Returns once every page is back and unprotected. -ENOMEM, with `error`, if they would not fit. */
int runtime_off(char error[SETTINGS_ERROR_BYTES]);
int runtime_on(char error[SETTINGS_ERROR_BYTES]);

/* Returns the new domain's number, or a negative errno. Destroying it unmaps all its memory. */
int runtime_domain_create(const char *name);
void runtime_domain_destroy(int domain);

/* tier_stat() for any domain. */
int runtime_stat(int domain, const char *name, uint64_t *value);
