#include "engine/userfault.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/userfaultfd.h>
#include <sys/ioctl.h>
#include <time.h>

#include "engine/engine.h"
#include "engine/relay.h"
#include "engine/uffd/echoes.h"
#include "os/fd.h"
#include "os/mem.h"
#include "os/sys.h"

/* Newer than the headers of Debian 12. UFFDIO_MOVE takes the same fields as UFFDIO_COPY. */
#define FEATURE_MOVE (UINT64_C(1) << 16)
#define IOCTL_MOVE _IOWR(UFFDIO, 0x05, struct uffdio_copy)
#define MOVE_MODE_DONTWAKE 1
#define IOCTL_NEW_FROM_DEVICE _IO(0xAA, 0x00)

#define FEATURES_EVENTS                                                                            \
    (UFFD_FEATURE_EVENT_REMOVE | UFFD_FEATURE_EVENT_UNMAP | UFFD_FEATURE_EVENT_REMAP)

/* The kernel refuses ioctls until an event's caller has run again, which may need our CPU. */
#define EVENT_YIELDS 8
#define EVENT_PAUSE_NS 20000

static atomic_bool is_open, can_move, has_events;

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

static long create(enum userfault_kind kind, uint64_t extras, uint64_t *features)
{
    const int flags = O_CLOEXEC | O_NONBLOCK;
    struct uffdio_api api = {
        .api = UFFD_API,
        .features =
            kind == USERFAULT_SIGBUS ? UFFD_FEATURE_SIGBUS : UFFD_FEATURE_THREAD_ID | extras,
    };
    long fd = kind == USERFAULT_SIGBUS ? sys(SYS_userfaultfd, flags | UFFD_USER_MODE_ONLY)
                                       : create_privileged(flags);
    long error = fd < 0 ? fd : sys(SYS_ioctl, fd, UFFDIO_API, &api);

    if (error < 0 && fd >= 0)
        sys_certain(SYS_close, fd);
    *features = error < 0 ? 0 : api.features;
    return error < 0 ? error : fd;
}

long userfault_create(enum userfault_kind kind, uint64_t *features)
{
    return create(kind, 0, features);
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
    error = fd_keep(FD_UFFD, create(kind, FEATURES_EVENTS | UFFD_FEATURE_EXACT_ADDRESS, &features));
    if (error == -EINVAL) /* before Linux 5.18 */
        error = fd_keep(FD_UFFD, create(kind, FEATURES_EVENTS, &features));
    if (!error && !userfault_features_protect(features))
        error = -EOPNOTSUPP;
    if (!error && kind == USERFAULT_THREADS)
        error = events_reset();
    if (!error && kind == USERFAULT_THREADS && userfault_features_move(features))
        error = fd_keep(FD_UFFD_QUIET, create(kind, 0, &features));
    if (error)
        userfault_close();
    is_open = !error;
    can_move = !error && userfault_features_move(features);
    has_events = !error && kind == USERFAULT_THREADS;
    return error;
}

void userfault_close(void)
{
    is_open = can_move = has_events = false;
    fd_close(FD_UFFD);
    fd_close(FD_UFFD_QUIET);
}

bool userfault_has_events(void)
{
    return has_events;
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

/* A staging area is emptied after each batch, and an event for that would cost a round trip. */
static int control_staging(unsigned long request, void *argument)
{
    return has_events ? (int)sys(SYS_ioctl, fd_get(FD_UFFD_QUIET), request, argument)
                      : control(request, argument);
}

int userfault_register(void *start, size_t bytes, bool catch_missing)
{
    struct uffdio_register request = {
        .range = {(uintptr_t)start, bytes},
        .mode = UFFDIO_REGISTER_MODE_WP | (catch_missing ? UFFDIO_REGISTER_MODE_MISSING : 0),
    };

    return (catch_missing ? control : control_staging)(UFFDIO_REGISTER, &request);
}

int userfault_unregister(void *start, size_t bytes)
{
    struct uffdio_range range = {(uintptr_t)start, bytes};
    int error = control(UFFDIO_UNREGISTER, &range);

    if (error != -EINVAL || !has_events)
        return error;
    /* The range may have been unmapped behind our back, and its registration with it. */
    events_read_all(false);
    return events_touch(range.start, bytes) ? 0 : error;
}

void userfault_wake(uintptr_t start, size_t bytes)
{
    struct uffdio_range range = {start, bytes};

    engine_insist("wake a faulting thread", control(UFFDIO_WAKE, &range));
}

/* What a call is to do with pages that a pending event has touched. */
enum purpose {
    TAKING,      /* nothing, and fail */
    FILLING,     /* go ahead if they are still in their place */
    RETURNING,   /* put their contents where they are now, unless those are void */
    REPROTECTING /* go ahead where they are now, if anywhere */
};

struct request {
    unsigned long number;
    uint64_t mode;
    enum purpose purpose;
    bool to_staging;
};

/* One call. Returns the bytes done, or an error if there were none. */
static long step(struct request request, uintptr_t to, uintptr_t from, size_t bytes)
{
    struct uffdio_copy copy = {.dst = to, .src = from, .len = bytes, .mode = request.mode};
    struct uffdio_zeropage zero = {.range = {to, bytes}, .mode = request.mode};
    struct uffdio_writeprotect protect = {.range = {to, bytes}, .mode = request.mode};
    void *argument = request.number == UFFDIO_WRITEPROTECT ? (void *)&protect
                     : request.number == UFFDIO_ZEROPAGE   ? (void *)&zero
                                                           : (void *)&copy;
    int error = (request.to_staging ? control_staging : control)(request.number, argument);
    long partial = request.number == UFFDIO_ZEROPAGE ? zero.zeropage : copy.copy;

    if (!error)
        return (long)bytes;
    return partial > 0 ? partial : error;
}

/* The kernel looks for a call that is being reported before it looks at the range. */
static bool event_is_under_way(void)
{
    return sys_certain(SYS_ioctl, fd_get(FD_UFFD), UFFDIO_ZEROPAGE, &(struct uffdio_zeropage){0}) ==
           -EAGAIN;
}

/* Needs events_share(). -EINPROGRESS asks for the unread events to be read first. */
static long step_shared(struct request request, uintptr_t to, uintptr_t from, size_t bytes)
{
    struct fate fate = events_fate(request.to_staging ? from : to, bytes);
    long result;

    if ((request.purpose == TAKING && fate.discarded) ||
        ((request.purpose == TAKING || request.purpose == FILLING) && fate.displaced))
        return -ECANCELED;
    if (fate.unmapped || (request.purpose == RETURNING && fate.discarded)) {
        if (request.number == IOCTL_MOVE)
            mem_discard((void *)from, fate.bytes);
        return (long)fate.bytes;
    }
    /* The staging areas' descriptor would not refuse. */
    if (request.to_staging)
        return event_is_under_way() ? -EINPROGRESS : step(request, to, from, fate.bytes);
    result = step(request, fate.start, from, fate.bytes);
    /* Some kernels find that the range is gone before they find that this is being reported. */
    if (result == -EAGAIN || ((result == -ENOENT || result == -EINVAL) && event_is_under_way()))
        return -EINPROGRESS;
    return result;
}

static long step_past_events(struct request request, uintptr_t to, uintptr_t from, size_t bytes)
{
    for (unsigned round = 0;; round++) {
        long result;

        events_share();
        result = step_shared(request, to, from, bytes);
        events_unshare();
        if (result != -EINPROGRESS)
            return result;
        events_read_all(false);
        if (round < EVENT_YIELDS)
            sys_certain(SYS_sched_yield);
        else
            sys_certain(SYS_nanosleep, &(struct timespec){.tv_nsec = EVENT_PAUSE_NS});
    }
}

static int apply(struct request request, const char *to, const char *from, size_t bytes,
                 size_t *done_bytes)
{
    size_t stride = bytes;

    while (*done_bytes < bytes) {
        size_t length = min_u64(stride, bytes - *done_bytes);
        long result = (has_events ? step_past_events : step)(request, (uintptr_t)to + *done_bytes,
                                                             (uintptr_t)from + *done_bytes, length);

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

static struct request protection(bool on, enum purpose purpose)
{
    return (struct request){.number = UFFDIO_WRITEPROTECT,
                            .mode = on ? UFFDIO_WRITEPROTECT_MODE_WP
                                       : UFFDIO_WRITEPROTECT_MODE_DONTWAKE,
                            .purpose = purpose};
}

int userfault_protect(char *start, size_t bytes, bool on, size_t *done_bytes)
{
    struct request request = protection(on, on ? TAKING : REPROTECTING);

    request.to_staging = mem_is_ours((uintptr_t)start);
    return apply(request, start, NULL, bytes, done_bytes);
}

int userfault_copy(char *to, const char *from, size_t bytes, bool protect, size_t *done_bytes)
{
    uint64_t mode = UFFDIO_COPY_MODE_DONTWAKE | (protect ? UFFDIO_COPY_MODE_WP : 0);

    return apply((struct request){UFFDIO_COPY, mode, RETURNING, false}, to, from, bytes,
                 done_bytes);
}

int userfault_move(char *to, char *from, size_t bytes, size_t *done_bytes)
{
    bool out = mem_is_ours((uintptr_t)to) && !mem_is_ours((uintptr_t)from);

    return apply((struct request){IOCTL_MOVE, MOVE_MODE_DONTWAKE, out ? TAKING : RETURNING, out},
                 to, from, bytes, done_bytes);
}

/* Whether an error only says that the page is there already, or is no longer where it was. */
static bool is_outdated(int error)
{
    return error == -EEXIST || error == -ECANCELED || error == -ENOENT || error == -EINVAL ||
           error == -EFAULT || error == -ESRCH;
}

/* If the first page stayed a hole, its thread would fault for ever. */
int userfault_zero(char *start, size_t bytes, size_t *done_bytes)
{
    const struct request request = {UFFDIO_ZEROPAGE, UFFDIO_ZEROPAGE_MODE_DONTWAKE, FILLING, false};
    unsigned attempts = 0;
    int error;

    do
        error = apply(request, start, NULL, bytes, done_bytes);
    while (!*done_bytes && !is_outdated(error) &&
           engine_must_retry(error, &attempts, "open an unused page"));
    return error;
}

void userfault_insist_protect(char *start, size_t bytes, bool on)
{
    size_t done_bytes = 0;

    engine_insist("change a page's write protection",
                  apply(protection(on, REPROTECTING), start, NULL, bytes, &done_bytes));
}

void userfault_open_stray(uintptr_t page)
{
    if (step_shared(
            (struct request){UFFDIO_ZEROPAGE, UFFDIO_ZEROPAGE_MODE_DONTWAKE, FILLING, false}, page,
            0, page_size) == -EEXIST)
        step_shared(protection(false, FILLING), page, 0, page_size);
}

void userfault_patch_hole(char *page)
{
    static _Alignas(BASE_PAGE_BYTES) char zeros[BASE_PAGE_BYTES];

    step((struct request){UFFDIO_COPY, UFFDIO_COPY_MODE_DONTWAKE | UFFDIO_COPY_MODE_WP, FILLING,
                          false},
         (uintptr_t)page, (uintptr_t)zeros, page_size);
}

long userfault_own_call(long number, long a, long b, long c, long d, long e, long f)
{
    return has_events ? echoes_call(number, (long[6]){a, b, c, d, e, f})
                      : sys_call(number, a, b, c, d, e, f);
}
