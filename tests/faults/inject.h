/* What the library under test offers life.c, beyond tier.h. */
#pragma once

/* Does what `tier off` does. Returns 0 or a negative errno. */
int inject_turn_off(void);
