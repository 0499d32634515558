/*
 * The settings: one table gives their names, defaults, parsing and documentation. Nothing here
 * allocates, takes a lock or depends on the locale, so it works before main and inside malloc.
 */
#pragma once

#include "os/log.h"
#include "os/numa.h"
#include "os/text.h"
#include "store/store.h"

#define SETTING_NAME_BYTES 48
#define SETTINGS_ERROR_BYTES 448

struct tier_spec {
    char name[TIER_NAME_BYTES]; /* canonical, as in "zstd-3/zsmalloc@1" */
    struct store_spec store;    /* a `ram` tier has no codec, and uses only nodes and limit_bytes */
};

/* At most one of the two is set; neither means no cap. */
struct fast_cap {
    uint64_t bytes;
    double share;
};

enum engine_choice {
    ENGINE_AUTO,
    ENGINE_UFFD,
    ENGINE_MPROTECT
};
enum heap_choice {
    HEAP_IF_PRELOADED,
    HEAP_ALL,
    HEAP_API
};

struct settings {
    /* One or more `ram` tiers, then the compressed ones. A count of 0 means "from the topology". */
    struct tier_spec tiers[MAX_TIERS];
    unsigned tier_count;
    struct fast_cap fast;
    unsigned policy; /* see policy_name() */
    double slowdown; /* a share from 0 to 1 */
    double alpha;
    double prices[MAX_NODES]; /* 0 where the default holds */
    uint64_t interval_ns;
    bool transactional;
    bool shadow;
    bool report;
    enum engine_choice engine;
    enum heap_choice heap;
    enum log_level log;
};

enum setting_scope {
    SCOPE_DOMAIN,  /* each domain has its own value */
    SCOPE_PROCESS, /* may change at any time */
    SCOPE_START,   /* fixed once tiering has begun */
};

struct setting {
    const char *name;
    const char *accepts; /* setting_describe() completes it */
    const char *default_text;
    const char *help;
    enum setting_scope scope;
};

/* NULL past the end, or for an unknown name. */
const struct setting *setting_at(unsigned index);
const struct setting *setting_find(const char *name);

/* The setting that a misspelt name most likely means, or NULL if it resembles none. */
const struct setting *setting_nearest(const char *name);

/* Adds what the setting accepts, for messages and the reference page. */
void setting_describe(const struct setting *setting, struct text *text);

/* Adds the setting's value, in a form that settings_set() reads back. */
void setting_show(const struct setting *setting, const struct settings *settings,
                  struct text *text);

struct setting_variable {
    char name[SETTING_NAME_BYTES]; /* as in "TIER_FAST" */
};

struct setting_variable setting_variable(const struct setting *setting);

void settings_default(struct settings *settings);

/*
 * On -EINVAL nothing has changed, and `error` holds one line that names the setting, the value and
 * what is accepted. Node numbers are checked against `topology`, unless it is NULL.
 */
int settings_set(struct settings *settings, const char *name, const char *value,
                 const struct topology *topology, char error[SETTINGS_ERROR_BYTES]);

/* The same for a known setting. `label` is its name as the user gave it. */
int settings_apply(struct settings *settings, const struct setting *setting, const char *label,
                   const char *value, const struct topology *topology, char *error);

/* The same for one NAME=VALUE of the environment. -ENOENT for an unknown TIER_* name. */
int settings_set_variable(struct settings *settings, const char *entry,
                          const struct topology *topology, char error[SETTINGS_ERROR_BYTES]);

/* Applies each TIER_* variable. Logs unknown names and bad values; -EINVAL if any value was bad. */
int settings_from_environment(struct settings *settings, char *const *environment,
                              const struct topology *topology);

/* Checks the nodes and directories that were named, and fills in the default tiers if there are
 * none. */
int settings_resolve(struct settings *settings, const struct topology *topology,
                     char error[SETTINGS_ERROR_BYTES]);

/* The mean price of a byte on `nodes`; the empty set stands for the nodes with CPUs. */
double settings_price(const struct settings *settings, const struct topology *topology,
                      uint64_t nodes);
