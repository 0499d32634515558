#include "engine/userfault.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/userfaultfd.h>
#include <sys/ioctl.h>

#include "engine/engine.h"
#include "engine/relay.h"
#include "os/fd.h"
#include "os/sys.h"

/* Newer than the headers of Debian 12. UFFDIO_MOVE takes the same fields as UFFDIO_COPY. */
#define FEATURE_MOVE (UINT64_C(1) << 16)
#define IOCTL_MOVE _IOWR(UFFDIO, 0x05, struct uffdio_copy)
#define MOVE_MODE_DONTWAKE 1
#define IOCTL_NEW_FROM_DEVICE _IO(0xAA, 0x00)

static atomic_bool is_open, can_move;

static long create_privileged(int flags)
{
    long fd = sys(SYS_userfaultfd, flags);
    long device = fd_get(FD_UFFD_DEVICE);
    long from_device;

    if (fd >= 0)
        return fd;
    if (device >= 0)
        return sys(SYS_ioctl, device, IOCTL_NEW_FROM_DEVICE, flags);
    device = sys(SYS_openat, AT_FDCWD, "/dev/userfaultfd", O_RDWR | O_CLOEXEC);
    if (device < 0)
        return fd;
    from_device = sys(SYS_ioctl, device, IOCTL_NEW_FROM_DEVICE, flags);
    sys_certain(SYS_close, device);
    return from_device;
}

long userfault_create(enum userfault_kind kind, uint64_t *features)
{
    const int flags = O_CLOEXEC | O_NONBLOCK;
    struct uffdio_api api = {
        .api = UFFD_API,
        .features = kind == USERFAULT_SIGBUS ? UFFD_FEATURE_SIGBUS : UFFD_FEATURE_THREAD_ID,
    };
    long fd = kind == USERFAULT_SIGBUS ? sys(SYS_userfaultfd, flags | UFFD_USER_MODE_ONLY)
                                       : create_privileged(flags);
    long error = fd < 0 ? fd : sys(SYS_ioctl, fd, UFFDIO_API, &api);

    if (error < 0 && fd >= 0)
        sys_certain(SYS_close, fd);
    *features = error < 0 ? 0 : api.features;
    return error < 0 ? error : fd;
}

bool userfault_features_protect(uint64_t features)
{
    return features & UFFD_FEATURE_PAGEFAULT_FLAG_WP;
}

bool userfault_features_move(uint64_t features)
{
    return (features & FEATURE_MOVE) && kernel_has_fix(FIX_MOVE_SWAP_CACHE);
}

int userfault_open(enum userfault_kind kind)
{
    uint64_t features;
    int error;

    userfault_close();
    error = fd_keep(FD_UFFD, userfault_create(kind, &features));
    if (!error && !userfault_features_protect(features)) {
        fd_close(FD_UFFD);
        error = -EOPNOTSUPP;
    }
    is_open = !error;
    can_move = !error && userfault_features_move(features);
    return error;
}

void userfault_close(void)
{
    is_open = can_move = false;
    fd_close(FD_UFFD);
}

bool userfault_is_open(void)
{
    return is_open;
}

bool userfault_can_move(void)
{
    return can_move;
}

static int control(unsigned long request, void *argument)
{
    return (int)relay_ioctl(request, argument);
}

int userfault_register(void *start, size_t bytes, bool catch_missing)
{
    struct uffdio_register request = {
        .range = {(uintptr_t)start, bytes},
        .mode = UFFDIO_REGISTER_MODE_WP | (catch_missing ? UFFDIO_REGISTER_MODE_MISSING : 0),
    };

    return control(UFFDIO_REGISTER, &request);
}

int userfault_unregister(void *start, size_t bytes)
{
    struct uffdio_range range = {(uintptr_t)start, bytes};

    return control(UFFDIO_UNREGISTER, &range);
}

void userfault_wake(uintptr_t start, size_t bytes)
{
    struct uffdio_range range = {start, bytes};
    unsigned attempts = 0;

    while (engine_must_retry(control(UFFDIO_WAKE, &range), &attempts, "wake a faulting thread"))
        ;
}

/* One call. Returns the bytes done, or an error if there were none. */
static long step(unsigned long request, uintptr_t to, uintptr_t from, size_t bytes, uint64_t mode)
{
    struct uffdio_copy copy = {.dst = to, .src = from, .len = bytes, .mode = mode};
    struct uffdio_zeropage zero = {.range = {to, bytes}, .mode = mode};
    struct uffdio_writeprotect protect = {.range = {to, bytes}, .mode = mode};
    int error = control(request, request == UFFDIO_WRITEPROTECT ? (void *)&protect
                                 : request == UFFDIO_ZEROPAGE   ? (void *)&zero
                                                                : (void *)&copy);
    long partial = request == UFFDIO_ZEROPAGE ? zero.zeropage : copy.copy;

    if (!error)
        return (long)bytes;
    return partial > 0 ? partial : error;
}

static int apply(unsigned long request, const char *to, const char *from, size_t bytes,
                 uint64_t mode, size_t *done_bytes)
{
    size_t stride = bytes;

    while (*done_bytes < bytes) {
        size_t length = min_u64(stride, bytes - *done_bytes);
        long result =
            step(request, (uintptr_t)to + *done_bytes, (uintptr_t)from + *done_bytes, length, mode);

        /* A range that spans two VMAs is refused as a whole. */
        if (result > 0)
            *done_bytes += (size_t)result;
        else if ((result == -EINVAL || result == -ENOENT) && length > page_size)
            stride = align_up(length / 2, page_size);
        else
            return (int)result;
    }
    return 0;
}

int userfault_protect(char *start, size_t bytes, bool on, size_t *done_bytes)
{
    return apply(UFFDIO_WRITEPROTECT, start, NULL, bytes,
                 on ? UFFDIO_WRITEPROTECT_MODE_WP : UFFDIO_WRITEPROTECT_MODE_DONTWAKE, done_bytes);
}

int userfault_copy(char *to, const char *from, size_t bytes, bool protect, size_t *done_bytes)
{
    return apply(UFFDIO_COPY, to, from, bytes,
                 UFFDIO_COPY_MODE_DONTWAKE | (protect ? UFFDIO_COPY_MODE_WP : 0), done_bytes);
}

int userfault_move(char *to, char *from, size_t bytes, size_t *done_bytes)
{
    return apply(IOCTL_MOVE, to, from, bytes, MOVE_MODE_DONTWAKE, done_bytes);
}

int userfault_zero(char *start, size_t bytes, size_t *done_bytes)
{
    return apply(UFFDIO_ZEROPAGE, start, NULL, bytes, UFFDIO_ZEROPAGE_MODE_DONTWAKE, done_bytes);
}

void userfault_insist_protect(char *start, size_t bytes, bool on)
{
    unsigned attempts = 0;
    size_t done_bytes = 0;

    while (engine_must_retry(userfault_protect(start, bytes, on, &done_bytes), &attempts,
                             "change a page's write protection"))
        ;
}

long userfault_own_call(long number, long a, long b, long c, long d, long e, long f)
{
    return sys_call(number, a, b, c, d, e, f);
}
