/*
 * Checks that libtier hides pages by the mechanism that TEST_MECHANISM names. `under` runs this
 * before each test. Both answers come from the kernel: whether the machine allows the mechanism,
 * and which one a cold page is hidden by. So a libtier that falls back to another one fails the
 * test, and only a machine that lacks the mechanism skips it.
 */
#include <fcntl.h>
#include <linux/userfaultfd.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "support/fixture.h"

/* Newer than the headers of some distributions. */
#define IOCTL_NEW_FROM_DEVICE _IO(0xAA, 0x00)

static bool can_protect(long fd)
{
    struct uffdio_api api = {.api = UFFD_API};

    return fd >= 0 && ioctl((int)fd, UFFDIO_API, &api) == 0 &&
           (api.features & UFFD_FEATURE_PAGEFAULT_FLAG_WP);
}

/* Why the machine does not allow the mechanism, or NULL if it does. */
static const char *obstacle(const char *mechanism)
{
    if (strcmp(mechanism, "uffd") == 0 && !can_protect(syscall(SYS_userfaultfd, 0)) &&
        !can_protect(ioctl(open("/dev/userfaultfd", O_RDWR), IOCTL_NEW_FROM_DEVICE, 0)))
        return "this user has no userfaultfd that serves the kernel's faults and protects pages";
    if (strcmp(mechanism, "sigbus") == 0 &&
        !can_protect(syscall(SYS_userfaultfd, UFFD_USER_MODE_ONLY)))
        return "this user has no userfaultfd that protects pages";
    return NULL;
}

static bool is_registered_with_userfaultfd(const void *page)
{
    FILE *smaps = fopen("/proc/self/smaps", "re");
    bool inside = false, registered = false;
    char line[512];

    assert_non_null(smaps);
    while (fgets(line, sizeof(line), smaps)) {
        char *rest;
        uintptr_t start = strtoul(line, &rest, 16);

        if (*rest == '-')
            inside = start <= (uintptr_t)page && (uintptr_t)page < strtoul(rest + 1, NULL, 16);
        else if (inside && strstr(line, "VmFlags:"))
            registered = strstr(line, " um ");
    }
    assert_int_equal(fclose(smaps), 0);
    return registered;
}

/* This program has none of libtier's wrappers, so the kernel meets the page while it is hidden. */
static const char *mechanism_in_use(void)
{
    char *page = map_text(page_bytes(), 0);
    int ends[2];

    configure("ram,lz4");
    make_cold(page, page_bytes());
    if (!is_registered_with_userfaultfd(page))
        return "sigsegv";
    assert_int_equal(pipe(ends), 0);
    return syscall(SYS_write, ends[1], page, 1) == 1 ? "uffd" : "sigbus";
}

int main(void)
{
    const char *wanted = getenv("TEST_MECHANISM"), *reason, *found;

    if (!wanted) {
        printf("TEST_MECHANISM is not set; tests/under runs this program\n");
        return EXIT_FAILURE;
    }
    reason = obstacle(wanted);
    if (reason) {
        printf("skipped: %s\n", reason);
        return EXIT_SKIP;
    }
    found = mechanism_in_use();
    if (strcmp(found, wanted) == 0)
        return EXIT_SUCCESS;
    printf("this machine allows %s, but libtier hides pages by %s\n", wanted, found);
    return EXIT_FAILURE;
}
