/*
 * A page's rate of use, in uses per epoch. Pure.
 *
 * A page keeps the uses that were seen, and its exposure: the time during which a use would have
 * been seen. For uses that come at random, the estimate
 *
 *     rate = (uses + 1/2) / exposure
 *
 * is the mean of what the evidence allows. It holds at any time scale, from a fault a millisecond
 * after the page was hidden to none in an hour. docs/policies.md has the rest of the model.
 */
#pragma once

#include "track/history.h"

/* Jeffreys' prior for a rate: half a use. */
#define RATE_PRIOR_USES 0.5F

/* A new page counts as used about once in each epoch. */
#define RATE_OF_NEW_PAGE 1

/* With `more_epochs` of exposure that are not booked yet. */
float rate_estimate(const struct page_info *info, float more_epochs);

/* How many uses the estimate rests on. Older ones count for less, so it stays under eight. */
float rate_uses(const struct page_info *info);

float rate_exposure(const struct page_info *info);

/* A hidden page's time since it was hidden is booked only when it comes back. These add it. */
float rate_epochs(const struct region *region, unsigned page);
float rate_of_page(const struct region *region, unsigned page);

void rate_set(struct page_info *info, float uses, float exposure);

/* The page was not seen to be used for so long. */
void rate_expose(struct page_info *info, float epochs);

/* It was used, `gap_epochs` after its last use or after it was hidden. */
void rate_note_use(struct page_info *info, float gap_epochs);

/* Throws the evidence away, and starts again from a guess. */
void rate_reset(struct page_info *info, float rate);

/* The same, from a rate that is as sure as any can be. */
void rate_adopt(struct page_info *info, float rate);

/* Rates on a logarithmic scale from 1 to 254, as policies rank pages. */
#define LEVELS_PER_OCTAVE 8
uint8_t rate_level(float rate);
float rate_of_level(unsigned level);

/* A time from a microsecond to an hour in one byte, to within a tenth. Never 0. */
uint8_t rate_wait_code(uint64_t wait_ns);
float rate_wait_ns(uint8_t code);
