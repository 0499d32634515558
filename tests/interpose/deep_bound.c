/* A plug-in for lookups.c, which loads it with RTLD_DEEPBIND. */
#include <stdlib.h>
#include <unistd.h>

void *plugin_grow(void *block, size_t bytes);
long plugin_write_and_free(int fd, void *block, size_t bytes);

void *plugin_grow(void *block, size_t bytes)
{
    return realloc(block, bytes);
}

long plugin_write_and_free(int fd, void *block, size_t bytes)
{
    long written = write(fd, block, bytes);

    free(block);
    return written;
}
