/* Any text as the value of every setting, as a name, and as an entry of the environment. */
#include <string.h>

#include "fuzz.h"
#include "policy/policy.h"
#include "settings/parse.h"

static const struct topology topology = {
    .nodes = 3, .cpu_nodes = 1, .slow_count = 1, .slow_nodes = {1}};

/* The names that a list of tiers gets mean the same list. */
static void check_tier_names(const struct settings *settings)
{
    char error[SETTINGS_ERROR_BYTES];
    char list[VALUE_BYTES];
    struct text text = text_over(list, sizeof(list));
    struct settings again = *settings;

    for (unsigned i = 0; i < settings->tier_count; i++)
        text_add(&text, "%s%s", i ? "," : "", settings->tiers[i].name);
    REQUIRE(settings_set(&again, "tiers", list, &topology, error) == 0);
    REQUIRE(again.tier_count == settings->tier_count);
    for (unsigned i = 0; i < settings->tier_count; i++) {
        const struct store_spec *a = &settings->tiers[i].store;
        const struct store_spec *b = &again.tiers[i].store;

        REQUIRE(a->codec == b->codec && a->level == b->level && a->pool == b->pool);
        REQUIRE(a->nodes == b->nodes && a->limit_bytes == b->limit_bytes);
    }
}

/* What tier get prints is accepted, and is then printed the same. */
static void check_shown(const struct setting *setting, const struct settings *settings)
{
    char error[SETTINGS_ERROR_BYTES];
    char first[VALUE_BYTES], second[VALUE_BYTES];
    struct text text = text_over(first, sizeof(first));
    struct settings again = *settings;

    setting_show(setting, settings, &text);
    REQUIRE(settings_set(&again, setting->name, first, &topology, error) == 0);
    text = text_over(second, sizeof(second));
    setting_show(setting, &again, &text);
    REQUIRE(strcmp(first, second) == 0);
}

static void check_accepted(struct settings *settings)
{
    char error[SETTINGS_ERROR_BYTES];

    if (settings->tier_count)
        check_tier_names(settings);
    REQUIRE(settings_resolve(settings, &topology, error) == 0);
    REQUIRE(!settings->tiers[0].store.codec && policy_name(settings->policy));
    REQUIRE(settings->alpha >= 0 && settings->alpha <= 1);
    REQUIRE(settings->slowdown >= 0 && settings->slowdown <= 1);
    REQUIRE(settings->fast.share <= 1 && (!settings->fast.bytes || settings->fast.share == 0));
    REQUIRE(settings->interval_ns >= NS_PER_MS && settings_price(settings, &topology, 3) > 0);
}

static void check_message(const char *error)
{
    REQUIRE(*error && strlen(error) + 1 < SETTINGS_ERROR_BYTES);
    for (; *error; error++)
        REQUIRE(*error >= ' ' && *error <= '~');
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    char *text = strndup((const char *)data, size);
    char error[SETTINGS_ERROR_BYTES];
    struct settings initial;
    struct settings settings;

    log_set_level(LOG_LEVEL_OFF);
    settings_default(&initial);
    for (unsigned i = 0; setting_at(i); i++) {
        settings = initial;
        if (settings_set(&settings, setting_at(i)->name, text, &topology, error) == 0) {
            check_accepted(&settings);
            check_shown(setting_at(i), &settings);
        } else {
            check_message(error);
        }
    }
    settings = initial;
    if (settings_set(&settings, text, "1", &topology, error) != 0)
        check_message(error);
    if (settings_set_variable(&settings, text, &topology, error) != 0)
        check_message(error);
    check_accepted(&settings);
    free(text);
    return 0;
}
