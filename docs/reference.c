/* reference settings|counters: prints that table of the source as Markdown. */
#include <stdio.h>
#include <string.h>

#include "control/counters.h"

static void print_settings(void)
{
    static const char *const changes[] = {[SCOPE_DOMAIN] = "live, for each domain",
                                          [SCOPE_PROCESS] = "live",
                                          [SCOPE_START] = "at start"};
    const struct setting *setting;

    puts("| Setting | Meaning | Values | Default | Set |\n|---|---|---|---|---|");
    for (unsigned i = 0; (setting = setting_at(i)); i++) {
        char values[SETTINGS_ERROR_BYTES];
        struct text text = text_over(values, sizeof(values));

        setting_describe(setting, &text);
        printf("| `%s` | %s | %s | %s | %s |\n", setting->name, setting->help, values,
               setting->default_text, changes[setting->scope]);
    }
}

static void print_counters(void)
{
    const struct counter *counter;

    puts("| Counter | Meaning |\n|---|---|");
    for (unsigned i = 0; (counter = counter_at(i)); i++)
        printf("| `%s` | %s |\n", counter->name, counter->help);
    for (unsigned i = 0; (counter = tier_counter_at(i)); i++)
        printf("| `tiers.N.%s` | %s |\n", counter->name, counter->help);
}

int main(int count, char **arguments)
{
    if (count == 2 && strcmp(arguments[1], "settings") == 0)
        print_settings();
    else if (count == 2 && strcmp(arguments[1], "counters") == 0)
        print_counters();
    else
        return 2;
    return 0;
}
