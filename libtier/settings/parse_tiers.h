/* Reading the list of tiers. Errors are returned as in parse.h. */
#pragma once

#include "settings/parse.h"

/* Each is left empty if there is nothing to say. */
struct tiers_fault {
    char item[32]; /* the start of the one that was refused */
    char meant[TIER_NAME_BYTES];
};

/*
 * The `tiers` setting. Cuts `text` up. Given a topology, it also tries each file tier's directory.
 */
const char *parse_tiers(char *text, const struct topology *topology, struct settings *settings,
                        struct tiers_fault *fault);
void parse_tiers_default(const struct topology *topology, struct settings *settings);

/* Lists the codecs, with their levels, and the pools. */
void parse_tiers_describe(struct text *text);
