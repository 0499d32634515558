#include "os/host.h"

#include <errno.h>
#include <string.h>

#include "os/sys.h"

/* The runtimes that replace malloc. UBSan does not, and is no obstacle. */
#define RUNTIME(name) extern void name(void) __asm__("__" #name) __attribute__((weak))
RUNTIME(asan_init);
RUNTIME(hwasan_init);
RUNTIME(lsan_disable);
RUNTIME(msan_init);
RUNTIME(tsan_init);

bool host_has_sanitizer(void)
{
#if defined(__SANITIZE_ADDRESS__) || defined(__SANITIZE_THREAD__)
    return false; /* this is a build that checks libtier itself */
#else
    return asan_init || hwasan_init || lsan_disable || msan_init || tsan_init;
#endif
}

const char *host_why_unfit(const char *preloaded)
{
    if (host_has_sanitizer())
        return "the program was built with a sanitizer";
    if (strstr(preloaded, "vgpreload"))
        return "the program runs under Valgrind";
    /* Linux answers EINVAL. An emulator cannot hand this list on, and does not offer the call. */
    if (sys(SYS_set_robust_list, NULL, 0) == -ENOSYS)
        return "the program runs in an emulator, such as QEMU's user mode";
    if (sys_page_bytes() != BASE_PAGE_BYTES)
        return "this kernel's pages are not of 4 KiB";
    return NULL;
}
