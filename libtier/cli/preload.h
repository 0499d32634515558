/* Getting libtier.so into a program. */
#pragma once

/* The absolute path of the library that belongs to this command, or NULL. The caller frees it. */
char *preload_find_library(void);

/* Adds the library to the environment, ahead of anything that is preloaded already. */
void preload_enable(const char *library);

/* Why the loader will not preload into `program`, which is looked up in PATH; or NULL. */
const char *preload_obstacle(const char *program);
