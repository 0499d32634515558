#include "settings/settings.h"

#include <errno.h>
#include <string.h>

#include "policy/policy.h"
#include "settings/parse.h"
#include "settings/parse_tiers.h"
#include "settings/show.h"
#include "settings/spelling.h"

#define SLOW_NODE_PRICE (1.0 / 3)

/* What a setting's reader works on. It returns NULL, or the cause of its refusal. */
struct reading {
    char *text; /* tidied */
    const struct topology *topology;
    struct settings *into; /* a copy, thrown away on failure */
    struct tiers_fault *fault;
};

/* The position of `text` in `words`, or -1. */
static int choice(const char *text, const char *const *words)
{
    for (int i = 0; words[i]; i++)
        if (strcmp(text, words[i]) == 0)
            return i;
    return -1;
}

static const char *const engine_words[] = {
    [ENGINE_AUTO] = "auto", [ENGINE_UFFD] = "uffd", [ENGINE_MPROTECT] = "mprotect", NULL};
static const char *const log_words[] = {[LOG_LEVEL_OFF] = "off",
                                        [LOG_LEVEL_WARN] = "warn",
                                        [LOG_LEVEL_INFO] = "info",
                                        [LOG_LEVEL_DEBUG] = "debug",
                                        NULL};

#define CHOICE(text, ...) choice(text, (const char *const[]){__VA_ARGS__, NULL})

static const char *known(int position)
{
    return position < 0 ? "it is not one of the choices" : NULL;
}

static const char *read_tiers(const struct reading *reading)
{
    return parse_tiers(reading->text, reading->topology, reading->into, reading->fault);
}

static void show_tiers(const struct settings *settings, struct text *text)
{
    for (unsigned i = 0; i < settings->tier_count; i++)
        text_add(text, "%s%s", i ? "," : "", settings->tiers[i].name);
}

static const char *read_fast(const struct reading *reading)
{
    struct fast_cap *cap = &reading->into->fast;
    const char *cause;

    *cap = (struct fast_cap){0};
    if (CHOICE(reading->text, "none", "off") >= 0)
        return NULL;
    if (strcmp(reading->text, "0") == 0)
        return "0 is ambiguous: write none for no cap";
    if (!strchr(reading->text, '%') && !strstr(reading->text, "percent"))
        return parse_size(reading->text, &cap->bytes);
    cause = parse_share(reading->text, &cap->share);
    return cause || cap->share > 0 ? cause : "tier 0 cannot be empty";
}

static void show_fast(const struct settings *settings, struct text *text)
{
    if (settings->fast.bytes)
        show_size(text, settings->fast.bytes);
    else if (settings->fast.share > 0)
        show_number(text, 100 * settings->fast.share, "%");
    else
        text_add(text, "none");
}

static const char *read_policy(const struct reading *reading)
{
    for (unsigned kind = 0; policy_name(kind); kind++)
        if (strcmp(reading->text, policy_name(kind)) == 0) {
            reading->into->policy = kind;
            return NULL;
        }
    return known(-1);
}

static void show_policy(const struct settings *settings, struct text *text)
{
    text_add(text, "%s", policy_name(settings->policy));
}

static void describe_policies(struct text *text)
{
    for (unsigned kind = 0; policy_name(kind); kind++)
        text_add(text, "%s%s", kind ? ", " : " ", policy_name(kind));
}

static const char *read_slowdown(const struct reading *reading)
{
    double plain;

    if (!parse_number(reading->text, &plain) && plain == 1)
        return "1 is ambiguous: write 1% or 100%";
    return parse_share(reading->text, &reading->into->slowdown);
}

static void show_slowdown(const struct settings *settings, struct text *text)
{
    show_number(text, 100 * settings->slowdown, "%");
}

static const char *read_alpha(const struct reading *reading)
{
    return parse_share(reading->text, &reading->into->alpha);
}

static void show_alpha(const struct settings *settings, struct text *text)
{
    show_number(text, settings->alpha, "");
}

static const char *read_prices(const struct reading *reading)
{
    double *prices = reading->into->prices;

    memset(prices, 0, sizeof(reading->into->prices));
    for (char *rest = reading->text; rest;) {
        char *price = parse_split(&rest, ',');
        const char *node_text = parse_split(&price, '=');
        const char *cause;
        unsigned node;

        if (!price)
            return "each entry is NODE=PRICE, and decimals take a point";
        cause = parse_node(node_text, reading->topology, &node);
        if (cause)
            return cause;
        if (prices[node] > 0)
            return "a node is named twice";
        cause = parse_number(price + strspn(price, " "), &prices[node]);
        if (cause)
            return cause;
        if (prices[node] <= 0)
            return "a price must be above 0, and decimals take a point";
    }
    return NULL;
}

static void show_prices(const struct settings *settings, struct text *text)
{
    for (unsigned node = 0, count = 0; node < MAX_NODES; node++) {
        if (settings->prices[node] <= 0)
            continue;
        text_add(text, "%s%u=", count++ ? "," : "", node);
        show_number(text, settings->prices[node], "");
    }
}

static const char *read_interval(const struct reading *reading)
{
    uint64_t *ns = &reading->into->interval_ns;
    const char *cause = parse_duration(reading->text, ns);

    return cause || (*ns >= NS_PER_MS && *ns <= 86400 * NS_PER_S) ? cause : "it is out of range";
}

static void show_interval(const struct settings *settings, struct text *text)
{
    show_duration(text, settings->interval_ns);
}

static const char *read_migration(const struct reading *reading)
{
    int position = CHOICE(reading->text, "transactional", "blocking");

    reading->into->transactional = position == 0;
    return known(position);
}

static void show_migration(const struct settings *settings, struct text *text)
{
    text_add(text, "%s", settings->transactional ? "transactional" : "blocking");
}

static const char *read_shadow(const struct reading *reading)
{
    return parse_switch(reading->text, &reading->into->shadow);
}

static void show_shadow(const struct settings *settings, struct text *text)
{
    text_add(text, "%s", settings->shadow ? "on" : "off");
}

static const char *read_engine(const struct reading *reading)
{
    int position = choice(reading->text, engine_words);

    reading->into->engine = (enum engine_choice)position;
    return known(position);
}

static void show_engine(const struct settings *settings, struct text *text)
{
    text_add(text, "%s", engine_words[settings->engine]);
}

static const char *read_heap(const struct reading *reading)
{
    int position = CHOICE(reading->text, "all", "api");

    reading->into->heap = position == 0 ? HEAP_ALL : HEAP_API;
    return known(position);
}

static void show_heap(const struct settings *settings, struct text *text)
{
    text_add(text, "%s", settings->heap == HEAP_ALL ? "all" : "api");
}

static const char *read_log(const struct reading *reading)
{
    int position = CHOICE(reading->text, "warning", "error") >= 0
                       ? LOG_LEVEL_WARN
                       : choice(reading->text, log_words);

    reading->into->log = (enum log_level)position;
    return known(position);
}

static void show_log(const struct settings *settings, struct text *text)
{
    text_add(text, "%s", log_words[settings->log]);
}

static const char *read_report(const struct reading *reading)
{
    return parse_switch(reading->text, &reading->into->report);
}

static void show_report(const struct settings *settings, struct text *text)
{
    text_add(text, "%s", settings->report ? "on" : "off");
}

static const struct row {
    struct setting setting; /* first, so that a setting leads back to its row */
    const char *(*read)(const struct reading *reading);
    void (*show)(const struct settings *settings, struct text *text);
    void (*describe)(struct text *text); /* continues `accepts` from another table */
    bool derived;                        /* `default_text` is no value; the zeroed field holds */
    bool has_sizes;
} rows[] = {
    {{"tiers",
      "a comma-separated list of ram[@NODE][:SIZE], then CODEC[-LEVEL][/POOL][@NODE][:SIZE], then "
      "CODEC[-LEVEL]/file@DIRECTORY[:SIZE]",
      "the fast nodes, each slow node, lz4/zsmalloc, zstd-3/zsmalloc", "The tiers, fastest first.",
      SCOPE_PROCESS},
     .read = read_tiers,
     .show = show_tiers,
     .has_sizes = true,
     .describe = parse_tiers_describe,
     .derived = true},
    {{"fast", "a size such as 512M, a percentage of managed memory such as 25%, or none", "none",
      "The cap on tier 0. It holds during a load too, and outranks slowdown.", SCOPE_DOMAIN},
     .read = read_fast,
     .show = show_fast,
     .has_sizes = true},
    {{"policy", "one of", "auto", "What decides where each page lives.", SCOPE_DOMAIN},
     .read = read_policy,
     .show = show_policy,
     .describe = describe_policies},
    {{"slowdown", "a percentage such as 5%, or a fraction such as 0.05", "5%",
      "The CPU time that tiering may add under the auto policy, in all threads: a share of the "
      "program's own, or of one core if that is more.",
      SCOPE_DOMAIN},
     .read = read_slowdown,
     .show = show_slowdown},
    {{"alpha", "a number from 0 (cheapest) to 1 (fastest)", "0.5",
      "The balance of cost and speed under the analytical policy.", SCOPE_DOMAIN},
     .read = read_alpha,
     .show = show_alpha},
    {{"prices", "a comma-separated list of NODE=PRICE, such as 0=1,1=0.33",
      "1 for a fast node, a third for a slow one",
      "What a byte costs on each node, for the policies that weigh cost.", SCOPE_PROCESS},
     .read = read_prices,
     .show = show_prices,
     .derived = true},
    {{"interval", "a time from 1ms to 24h, such as 250ms or 2min", "1s",
      "The time between policy passes.", SCOPE_PROCESS},
     .read = read_interval,
     .show = show_interval},
    {{"migration", "transactional or blocking", "transactional",
      "Whether a write to a moving page aborts the move or waits for it.", SCOPE_PROCESS},
     .read = read_migration,
     .show = show_migration},
    {{"shadow", "on or off", "on",
      "Whether a promoted page keeps its slow copy until it is written.", SCOPE_PROCESS},
     .read = read_shadow,
     .show = show_shadow},
    {{"engine", "auto, uffd or mprotect", "auto", "How accesses to cold pages are caught.",
      SCOPE_START},
     .read = read_engine,
     .show = show_engine},
    {{"heap", "all or api", "all if preloaded, otherwise api",
      "Whether malloc and mmap are tiered, or only memory from the calls of tier.h.", SCOPE_START},
     .read = read_heap,
     .show = show_heap,
     .derived = true},
    {{"log", "off, warn (or warning, or error), info or debug", "warn",
      "How much libtier says on standard error.", SCOPE_PROCESS},
     .read = read_log,
     .show = show_log},
    {{"report", "on or off", "off", "Whether a summary goes to standard error at exit.",
      SCOPE_PROCESS},
     .read = read_report,
     .show = show_report},
};

const struct setting *setting_at(unsigned index)
{
    return index < ARRAY_SIZE(rows) ? &rows[index].setting : NULL;
}

const struct setting *setting_find(const char *name)
{
    char tidy[SETTING_NAME_BYTES];

    if (parse_tidy(name, tidy, sizeof(tidy)))
        return NULL;
    for (size_t i = 0; i < ARRAY_SIZE(rows); i++)
        if (strcmp(rows[i].setting.name, tidy) == 0)
            return &rows[i].setting;
    return NULL;
}

const struct setting *setting_nearest(const char *name)
{
    static const char *const words_for_a_cap[] = {"cap", "limit", "max", "mem", "rss", "size"};
    const struct setting *nearest = NULL;
    char tidy[SETTING_NAME_BYTES];
    struct guess guess = {.typed = tidy};

    parse_tidy(name, tidy, sizeof(tidy));
    for (size_t i = 0; i < ARRAY_SIZE(rows); i++)
        if (guess_offer(&guess, rows[i].setting.name))
            nearest = &rows[i].setting;
    for (size_t i = 0; i < ARRAY_SIZE(words_for_a_cap) && !nearest; i++)
        if (strstr(tidy, words_for_a_cap[i]))
            nearest = setting_find("fast");
    return nearest;
}

void setting_describe(const struct setting *setting, struct text *text)
{
    const struct row *row = (const struct row *)setting;

    text_add(text, "%s", setting->accepts);
    if (row->describe)
        row->describe(text);
}

void setting_show(const struct setting *setting, const struct settings *settings, struct text *text)
{
    ((const struct row *)setting)->show(settings, text);
}

/* A size without a unit is bytes, but nobody means a tier of a few pages. */
static void warn_of_bare_sizes(const char *label, const char *value)
{
    char tidy[VALUE_BYTES];

    parse_tidy(value, tidy, sizeof(tidy));
    for (char *rest = tidy; rest;) {
        const char *entry = parse_split(&rest, ',');
        const char *size = strrchr(entry, ':') ? strrchr(entry, ':') + 1 : entry;
        unsigned bytes;

        if (!parse_whole(size + strspn(size, " "), &bytes) && bytes < MIB)
            log_warn("%s: %u is taken as bytes, which is only %s and will slow the program "
                     "severely. For %s write %uM",
                     label, bytes, figure_bytes(bytes).text, figure_bytes(bytes * MIB).text, bytes);
    }
}

int settings_apply(struct settings *settings, const struct setting *setting, const char *label,
                   const char *value, const struct topology *topology, char *error)
{
    struct text message = text_over(error, SETTINGS_ERROR_BYTES);
    struct settings changed = *settings;
    struct tiers_fault fault = {0};
    char tidy[VALUE_BYTES];
    const char *cause = parse_tidy(value, tidy, sizeof(tidy));

    if (!cause)
        cause = ((const struct row *)setting)
                    ->read(&(struct reading){tidy, topology, &changed, &fault});
    if (!cause) {
        *settings = changed;
        if (((const struct row *)setting)->has_sizes)
            warn_of_bare_sizes(label, value);
        return 0;
    }
    text_add(&message, "%s=\"", label);
    text_add_foreign(&message, value, QUOTED_BYTES);
    if (*fault.item) {
        text_add(&message, "\": in \"");
        text_add_foreign(&message, fault.item, sizeof(fault.item));
    }
    text_add(&message, "\": %s; ", cause);
    if (*fault.meant) {
        text_add(&message, "perhaps you meant ");
        text_add_foreign(&message, fault.meant, sizeof(fault.meant));
    } else {
        text_add(&message, "expected ");
        setting_describe(setting, &message);
    }
    return -EINVAL;
}

void settings_default(struct settings *settings)
{
    char error[SETTINGS_ERROR_BYTES];

    memset(settings, 0, sizeof(*settings));
    for (const struct row *row = rows; row < rows + ARRAY_SIZE(rows); row++)
        if (!row->derived)
            settings_apply(settings, &row->setting, "", row->setting.default_text, NULL, error);
}

int settings_set(struct settings *settings, const char *name, const char *value,
                 const struct topology *topology, char error[SETTINGS_ERROR_BYTES])
{
    const struct setting *setting = setting_find(name);
    struct text message = text_over(error, SETTINGS_ERROR_BYTES);

    if (setting)
        return settings_apply(settings, setting, setting->name, value, topology, error);
    text_add(&message, "there is no setting \"");
    text_add_foreign(&message, name, QUOTED_BYTES);
    text_add(&message, "\"");
    if ((setting = setting_nearest(name)))
        text_add(&message, "; the nearest is %s", setting->name);
    return -EINVAL;
}

static int refuse_node(const char *name, unsigned node, const struct topology *topology,
                       char *error)
{
    struct text message = text_over(error, SETTINGS_ERROR_BYTES);

    text_add(&message, "%s names node %u, which has no memory in this process's cpuset; expected",
             name, node);
    for (unsigned usable = 0, count = 0; usable < MAX_NODES; usable++)
        if (topology->nodes >> usable & 1)
            text_add(&message, "%s%u", count++ ? " or " : " node ", usable);
    return -EINVAL;
}

int settings_resolve(struct settings *settings, const struct topology *topology,
                     char error[SETTINGS_ERROR_BYTES])
{
    for (unsigned tier = 0; tier < settings->tier_count; tier++) {
        uint64_t missing = settings->tiers[tier].store.nodes & ~topology->nodes;

        if (missing)
            return refuse_node("tiers", (unsigned)__builtin_ctzll(missing), topology, error);
    }
    for (unsigned node = 0; node < MAX_NODES; node++)
        if (settings->prices[node] > 0 && !(topology->nodes >> node & 1))
            return refuse_node("prices", node, topology, error);
    if (!settings->tier_count)
        parse_tiers_default(topology, settings);
    return 0;
}

double settings_price(const struct settings *settings, const struct topology *topology,
                      uint64_t nodes)
{
    double sum = 0;

    if (!nodes)
        nodes = topology->cpu_nodes;
    for (unsigned node = 0; node < MAX_NODES; node++) {
        double usual = topology_fast_nodes(topology) >> node & 1 ? 1 : SLOW_NODE_PRICE;

        if (nodes >> node & 1)
            sum += settings->prices[node] > 0 ? settings->prices[node] : usual;
    }
    return sum / __builtin_popcountll(nodes);
}
