/* What the library's constructor does. */
#pragma once

#include "settings/config.h"

/* Called once, from the library's constructor. Chooses the engine and starts no thread. */
void runtime_start(const struct host_program *host);
