/* Tools that stand between the program and the kernel, and under which libtier cannot be exact. */
#pragma once

#include "os/base.h"

/* Calls nothing, so it works while a sanitizer is still setting itself up. */
bool host_has_sanitizer(void);

/* Why the program must run untiered, or NULL. `preloaded` is the value of LD_PRELOAD. */
const char *host_why_unfit(const char *preloaded);
