/* The settings in force, and what the process found at its start. The map lock guards them. */
#pragma once

#include "settings/settings.h"

/* What the layers further out know about the program. */
struct host_program {
    bool wrapped;    /* the program's libc calls reach our wrappers; not so after dlopen */
    bool own_malloc; /* the executable defines malloc, so even libc's allocations may be managed */
    bool is_known_server; /* Redis, Valkey or Memcached, which make their system calls through libc
                           */
    const char *unfit_for_signals; /* why the mprotect engine cannot be exact here, or NULL */
};

/* The settings that each domain has for itself. */
struct domain_config {
    struct fast_cap fast;
    unsigned policy;
    double slowdown, alpha;
    unsigned generation; /* counts the domains that have had this number */
    char name[32];
};

/* Written by vm/init.c at the start, and from then on by runtime/ and domain_configure(). */
extern struct config {
    struct settings settings;
    struct domain_config domains[MAX_DOMAINS];
    struct topology topology;
    struct host_program host;
    uint64_t started_ns;
    bool manages_heap;            /* malloc and the program's own mappings; never changes */
    _Atomic uint64_t interval_ns; /* a copy of the setting, to be read without the lock */
} config;
