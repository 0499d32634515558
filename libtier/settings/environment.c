/* Settings as TIER_* variables. */
#include <errno.h>
#include <string.h>
#include <sys/auxv.h>

#include "os/notice.h"
#include "settings/parse.h"
#include "settings/settings.h"

#define PREFIX "TIER_"

struct setting_variable setting_variable(const struct setting *setting)
{
    struct setting_variable variable = {PREFIX};
    char *end = variable.name + strlen(PREFIX);

    for (const char *letter = setting->name; *letter; letter++)
        *end++ = (char)(*letter >= 'a' ? *letter - 'a' + 'A' : *letter);
    return variable;
}

static bool starts_with(const char *text, const char *prefix)
{
    return strncmp(text, prefix, strlen(prefix)) == 0;
}

/* Every process asks this of every variable, before the locale is set up. */
static bool has_tier_in_name(const char *name, size_t length)
{
    for (size_t at = 0; at + strlen("tier") <= length; at++)
        if ((name[at] | ' ') == 't' && (name[at + 1] | ' ') == 'i' && (name[at + 2] | ' ') == 'e' &&
            (name[at + 3] | ' ') == 'r')
            return true;
    return false;
}

/* Such as tier_fast or LIBTIER_FAST. Other programs' variables may begin so too, and pass. */
static int check_for_near_miss(const char *name, struct text *message)
{
    char tidy[SETTING_NAME_BYTES];
    const struct setting *meant;
    const char *rest = tidy;

    parse_tidy(name, tidy, sizeof(tidy));
    rest += starts_with(rest, "lib") ? strlen("lib") : 0;
    meant = starts_with(rest, "tier_") ? setting_find(rest + strlen("tier_")) : NULL;
    if (!meant)
        return 0;
    text_add_foreign(message, name, QUOTED_BYTES);
    text_add(message, " is ignored; the name must be exactly %s%s", setting_variable(meant).name,
             starts_with(name, "\ufeff") ? ", without the byte-order mark before it" : "");
    return -ENOENT;
}

int settings_set_variable(struct settings *settings, const char *entry,
                          const struct topology *topology, char error[SETTINGS_ERROR_BYTES])
{
    struct text message = text_over(error, SETTINGS_ERROR_BYTES);
    size_t name_length = strcspn(entry, "=");
    const char *value = entry + name_length + (entry[name_length] == '=');
    char name[SETTING_NAME_BYTES];
    struct text name_text = text_over(name, sizeof(name));
    const struct setting *setting;

    if (!has_tier_in_name(entry, name_length))
        return 0;
    text_add(&name_text, "%.*s", (int)min_u64(name_length, sizeof(name)), entry);
    if (!starts_with(entry, PREFIX))
        return check_for_near_miss(name, &message);
    setting = setting_find(name + strlen(PREFIX));
    /* Empty counts as unset: templates and shells produce that. */
    if (setting && !value[strspn(value, " \t\r\n\"'")])
        return 0;
    if (setting)
        return settings_apply(settings, setting, setting_variable(setting).name, value, topology,
                              error);
    text_add_foreign(&message, name, QUOTED_BYTES);
    text_add(&message, " is not a setting and is ignored");
    if ((setting = setting_nearest(name + strlen(PREFIX))))
        text_add(&message, "; the nearest is %s", setting_variable(setting).name);
    return -ENOENT;
}

int settings_from_environment(struct settings *settings, char *const *environment,
                              const struct topology *topology)
{
    char error[SETTINGS_ERROR_BYTES];
    int result = 0;

    /* Whoever starts a set-user-ID program does not get to configure it. */
    if (!environment || getauxval(AT_SECURE))
        return 0;
    /* The level governs the messages about the other variables. */
    for (char *const *entry = environment; *entry; entry++)
        if (starts_with(*entry, PREFIX "LOG=") &&
            !settings_set_variable(settings, *entry, NULL, error))
            log_set_level(settings->log);
    for (char *const *entry = environment; *entry; entry++) {
        int failure = settings_set_variable(settings, *entry, topology, error);

        if (failure == -EINVAL) {
            notice_untiered(error);
            result = failure;
        } else if (failure) {
            log_warn("%s", error);
        }
    }
    return result;
}
