/* The public names of the numbers in struct status, and its form on the control socket. */
#pragma once

#include "control/status.h"
#include "os/text.h"

/* Enough for an encoded status, or its summary, with every tier in use. */
#define STATUS_TEXT_BYTES (8 * KIB + MAX_TIERS * TIER_NAME_BYTES)

struct counter {
    const char *name;
    size_t offset;   /* in struct status; for a tier's counter, in struct status_tier */
    bool cumulative; /* it only grows */
    const char *help;
};

/* NULL past the end. */
const struct counter *counter_at(unsigned index);
const struct counter *tier_counter_at(unsigned index);

/* `owner` is the struct status, or the struct status_tier. */
uint64_t counter_read(const struct counter *counter, const void *owner);

/* For the control socket: a line "NAME VALUE" for each field. */
void status_encode(const struct status *status, struct text *text);

/*
 * Cuts `lines` up, and leaves the strings of `status` pointing into it. Skips names that it does
 * not know, so that the command and the library may differ in version.
 */
void status_decode(char *lines, struct status *status);

/* Looks a counter up by its public name, such as "tiers.2.pages". -EINVAL if there is none. */
int status_counter(const struct status *status, const char *name, uint64_t *value);
