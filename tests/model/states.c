/* Prints the library's own table of page states as Promela, so that the model is held to it. */
#include <stdio.h>

#include "space/page.h"

#define PRINT_STATE(name) printf("#define " #name " %d\n", PAGE_##name)

int main(void)
{
    PRINT_STATE(FOREIGN);
    PRINT_STATE(EMPTY);
    PRINT_STATE(GATED);
    PRINT_STATE(MAPPED);
    PRINT_STATE(STALE);
    PRINT_STATE(SHADOWED);
    PRINT_STATE(WATCHED);
    PRINT_STATE(MOVING);
    PRINT_STATE(STORED);
    printf("#define successors(state) (");
    for (int state = 0; state < PAGE_STATES; state++)
        printf("(state == %d) * %u + ", state, page_successors(state));
    printf("0)\n");
    return 0;
}
