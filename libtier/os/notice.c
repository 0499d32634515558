#include "os/notice.h"

#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>

#include "os/log.h"
#include "os/sys.h"

/* The kernel's limit on a memfd's name, with the NUL. */
#define NAME_BYTES 250

static bool parent_has(const char *name)
{
    char text[2 * KIB];
    size_t kept = 0;
    bool found = false;
    long fd, length;

    snprintf(text, sizeof(text), "/proc/%ld/maps", sys_certain(SYS_getppid));
    fd = sys(SYS_openat, AT_FDCWD, text, O_RDONLY | O_CLOEXEC);
    if (fd < 0)
        return false;
    while (!found && (length = sys(SYS_read, fd, text + kept, sizeof(text) - kept)) > 0) {
        size_t filled = kept + (size_t)length;

        found = memmem(text, filled, name, strlen(name));
        /* The name may straddle two reads. */
        kept = min_u64(filled, NAME_BYTES);
        memmove(text, text + filled - kept, kept);
    }
    sys_certain(SYS_close, fd);
    return found;
}

static void compose(const char *cause, char name[NAME_BYTES])
{
    const char *accepted = strstr(cause, "; expected");
    size_t length = accepted ? (size_t)(accepted - cause) : strlen(cause);

    snprintf(name, NAME_BYTES, NOTICE_LABEL "%.*s", (int)length, cause);
}

void notice_leave(const char *cause)
{
    char name[NAME_BYTES];
    long fd;

    compose(cause, name);
    fd = sys(SYS_memfd_create, name, MFD_CLOEXEC);
    if (fd < 0)
        return;
    sys(SYS_mmap, NULL, sys_page_bytes(), PROT_NONE, MAP_PRIVATE, fd, 0);
    sys_certain(SYS_close, fd);
}

void notice_untiered(const char *cause)
{
    char name[NAME_BYTES];

    compose(cause, name);
    if (!parent_has(name))
        log_warn("%s. Tiering is off, and the program runs untiered", cause);
    notice_leave(cause);
}
