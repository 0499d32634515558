/* The settings in force, and what the process found at its start. The map lock guards them. */
#pragma once

#include "runtime/runtime.h"
#include "space/domain.h"

/* The settings that each domain has for itself. */
struct domain_config {
    struct fast_cap fast;
    unsigned policy;
    double slowdown, alpha;
    unsigned generation; /* counts the domains that have had this number */
    char name[32];
};

extern struct config {
    struct settings settings;
    struct domain_config domains[MAX_DOMAINS];
    struct topology topology;
    struct runtime_host host;
    uint64_t started_ns;
} config;

extern _Atomic uint64_t interval_ns;

/* Reads the environment, once. */
void runtime_init(void);

/* Puts `settings` into force, but for the tiers and the engine. */
void config_apply(int domain, const struct settings *settings);

/* Replaces the tiers. No page lies outside tier 0, and nobody else is using the list. */
int config_apply_tiers(const struct settings *settings);

/* Opens the engine that the settings name, or the best one. On failure `error` says why. */
int config_apply_engine(enum engine_choice choice, char error[SETTINGS_ERROR_BYTES]);

/* -ENOMEM, with `error`, unless every page would fit in memory. */
int runtime_check_room(char error[SETTINGS_ERROR_BYTES]);

/* Brings back every page, and removes every trace of the engine. Tiering is not on. */
void runtime_release_all(void);

/* Ends tiering for good, with one warning. */
void runtime_stop(const char *cause);

/* The same for lack of VMAs, and gives up as many as it can without decompressing much. */
void runtime_yield_vmas(void);
