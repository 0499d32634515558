#include "settings/spelling.h"

#include <string.h>

#define LONGEST_WORD 63

/* Levenshtein's. `word` has at most LONGEST_WORD letters. */
static size_t edit_distance(const char *word, const char *other)
{
    size_t costs[LONGEST_WORD + 1];
    size_t length = strlen(word);

    for (size_t i = 0; i <= length; i++)
        costs[i] = i;
    for (; *other; other++) {
        size_t diagonal = costs[0]++;

        for (size_t i = 1; i <= length; i++) {
            size_t replace = diagonal + (word[i - 1] != *other);

            diagonal = costs[i];
            costs[i] = min_u64(replace, min_u64(costs[i], costs[i - 1]) + 1);
        }
    }
    return costs[length];
}

bool guess_offer(struct guess *guess, const char *word)
{
    size_t distance;

    if (strlen(guess->typed) > LONGEST_WORD)
        return false;
    /* LOG_LEVEL means `log`, however many letters differ. */
    distance = strstr(guess->typed, word) ? 1 : edit_distance(guess->typed, word);
    if (2 * distance > strlen(word) || (guess->best && distance >= guess->distance))
        return false;
    guess->best = word;
    guess->distance = distance;
    return true;
}
