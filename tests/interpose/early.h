#pragma once

/* What the fork handlers of early.c do, all three. */
void early_set_fork_action(void (*function)(void));
