/*
 * What clang's -fsanitize-coverage=trace-loads,trace-stores calls for each access. Link-time
 * optimization puts these in line.
 */
#include "slow_memory/slow_memory.h"

#define CALLBACK(name, write)                                                                      \
    void name(const void *word) __asm__("__sanitizer_cov_" #name);                                 \
    __attribute__((always_inline)) void name(const void *word)                                     \
    {                                                                                              \
        slow_touch_word(word, write, SLOW_INDEPENDENT);                                            \
    }

#define CALLBACKS(bytes) CALLBACK(load##bytes, false) CALLBACK(store##bytes, true)

CALLBACKS(1)
CALLBACKS(2)
CALLBACKS(4)
CALLBACKS(8)
CALLBACKS(16)
