/* require_engine(), for scripts. */
#include "support/cold.h"

int main(void)
{
    require_engine();
    return 0;
}
