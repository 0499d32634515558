/* Guessing what a misspelt word was meant to be. */
#pragma once

#include "os/base.h"

/* Begin with {.typed = word}, offer every known word, and read `best`. */
struct guess {
    const char *typed; /* in lower case */
    const char *best;  /* NULL unless one is near enough to be meant */
    size_t distance;
};

/* Returns true if `word` is the best so far. */
bool guess_offer(struct guess *guess, const char *word);
