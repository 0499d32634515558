/* The process's dictionaries, by the small ids that handles carry. Thread-safe. */
#pragma once

#include "store/codec.h"

#define NO_DICTIONARY 0

/* While objects keep every id in use, no new dictionary is trained. */
#define DICTIONARY_IDS 32

unsigned dictionary_current(void);

/* Returns the current id, with a reference. NO_DICTIONARY is accepted wherever an id is. */
unsigned dictionary_retain_current(void);

/* For these the caller has a reference already. */
void dictionary_retain(unsigned id);
void dictionary_release(unsigned id, uint64_t references);
const struct codec_dictionary *dictionary_get(unsigned id);
