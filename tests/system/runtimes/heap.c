/* Fills the heap of whichever malloc it gets, waits for a line, and prints a digest of the heap. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define ROWS 100000
#define ROW_BYTES 800

int main(void)
{
    static char *rows[ROWS];
    unsigned digest = 0;

    for (int id = 0; id < ROWS; id++) {
        rows[id] = malloc(ROW_BYTES);
        if (!rows[id])
            return 1;
        memset(rows[id], 'a' + id % 26, ROW_BYTES);
        snprintf(rows[id], ROW_BYTES, "row %d", id);
    }
    puts("ready");
    fflush(stdout);
    getchar();
    for (int id = 0; id < ROWS; id++)
        for (int at = 0; at < ROW_BYTES; at++)
            digest = digest * 31 + (unsigned char)rows[id][at];
    printf("%u\n", digest);
    return 0;
}
