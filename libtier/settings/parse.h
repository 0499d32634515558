/*
 * Reading values as people type them. Each function that returns a string gives NULL on success,
 * and otherwise the cause. All but parse_tidy() take text that has been through parse_tidy().
 */
#pragma once

#include "os/text.h"
#include "settings/settings.h"

#define VALUE_BYTES 1024
#define QUOTED_BYTES 72 /* of a value in a message, so that the rest of the line always fits */

/* Copies `typed` in lower case, without the spaces and quotes around it. A file tier's directory
 * keeps its case. */
const char *parse_tidy(const char *typed, char *tidy, size_t capacity);

/* Cuts the next part off `*rest`, without spaces around it. `*rest` is NULL after the last. */
char *parse_split(char **rest, char separator);

const char *parse_whole(const char *text, unsigned *number);
const char *parse_number(const char *text, double *number);
const char *parse_size(const char *text, uint64_t *bytes);
const char *parse_duration(const char *text, uint64_t *ns);
const char *parse_switch(const char *text, bool *on);

/* "5%" or "0.05", from 0 to 1. */
const char *parse_share(const char *text, double *share);

/* `topology` may be NULL. */
const char *parse_node(const char *text, const struct topology *topology, unsigned *node);
