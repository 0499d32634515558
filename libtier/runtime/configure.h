/* Changing settings, and the set of domains, while the program runs. */
#pragma once

#include "settings/config.h"

/* Any thread may call these four. None touches errno. */

/* `name` and `value` lie in unmanaged memory. On failure `error` says why. */
int runtime_set(int domain, const char *name, const char *value, char error[SETTINGS_ERROR_BYTES]);

/* The same for the program's own strings. Logs the error. */
int runtime_set_logged(int domain, const char *name, const char *value);

/* Returns the new domain's number, or a negative errno. Destroying it unmaps all its memory. */
int runtime_domain_create(const char *name);
void runtime_domain_destroy(int domain);

/* These two need the map lock. */

/* Replaces the tiers. No page lies outside tier 0, and nobody else is using the list. */
int config_apply_tiers(const struct settings *settings);

/* Opens the engine that the settings name, or the best one. On failure `error` says why. */
int config_apply_engine(enum engine_choice choice, char error[SETTINGS_ERROR_BYTES]);
