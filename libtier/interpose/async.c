#include "interpose/async.h"

#include <netdb.h>
#include <pthread.h>

#include "engine/hazards.h"
#include "interpose/wrap.h"
#include "runtime/switch.h"
#include "vm/vm.h"

/* libc's AIO threads use all this with every signal blocked. */
static void pin_event(const struct sigevent *event)
{
    if (event && event->sigev_notify == SIGEV_THREAD && event->sigev_notify_attributes)
        vm_pin(event->sigev_notify_attributes, sizeof(pthread_attr_t));
}

static void pin_request(const struct aiocb *request, int operation)
{
    bool reads = operation == LIO_READ;

    if (!request || thread_inside)
        return;
    /* libc's threads call no wrapper, so nothing holds the buffer while they read into it. */
    if (!hold_is_needed()) {
        if (reads && !hazards_file_pins(request->aio_fildes))
            vm_pin((const void *)request->aio_buf, request->aio_nbytes);
        return;
    }
    vm_pin(request, sizeof(*request));
    pin_event(&request->aio_sigevent);
    if (operation != LIO_NOP)
        vm_pin((const void *)request->aio_buf, request->aio_nbytes);
}

WRAPPER(int, aio_read, struct aiocb *request)
{
    pin_request(request, LIO_READ);
    return NEXT(aio_read)(request);
}
WRAPPER_ALIAS(aio_read64, aio_read);

WRAPPER(int, aio_write, struct aiocb *request)
{
    pin_request(request, LIO_WRITE);
    return NEXT(aio_write)(request);
}
WRAPPER_ALIAS(aio_write64, aio_write);

WRAPPER(int, aio_fsync, int operation, struct aiocb *request)
{
    pin_request(request, LIO_NOP);
    return NEXT(aio_fsync)(operation, request);
}
WRAPPER_ALIAS(aio_fsync64, aio_fsync);

void async_pin_list(int mode, struct aiocb *const *requests, int count, struct sigevent *event)
{
    for (int i = 0; i < count; i++)
        if (requests[i] && requests[i]->aio_lio_opcode != LIO_NOP)
            pin_request(requests[i], requests[i]->aio_lio_opcode);
    if (mode == LIO_NOWAIT && wrap_holds())
        pin_event(event);
}

WRAPPER(int, lio_listio, int mode, struct aiocb *const *requests, int count, struct sigevent *event)
{
    async_pin_list(mode, requests, count, event);
    return NEXT(lio_listio)(mode, requests, count, event);
}
WRAPPER_ALIAS(lio_listio64, lio_listio);

/* Its threads run name-service modules, which may touch anything, with every signal blocked. */
WRAPPER(int, getaddrinfo_a, int mode, struct gaicb **requests, int count, struct sigevent *event)
{
    if (wrap_signals())
        runtime_note_unseen_io("getaddrinfo_a");
    return NEXT(getaddrinfo_a)(mode, requests, count, event);
}

/*
 * Entry points of libraries that hand memory to the kernel or a device without going through libc.
 */
#define WRAP_UNSEEN_IO(name, what, if_missing)                                                     \
    WRAPPER(long, name, long a, long b, long c, long d, long e, long f)                            \
    {                                                                                              \
        void *function = next_in_any_library(#name);                                               \
                                                                                                   \
        if (!function) {                                                                           \
            errno = ENOSYS;                                                                        \
            return if_missing;                                                                     \
        }                                                                                          \
        hazards_note(HAZARD_UNSEEN_IO | HAZARD_PINS);                                              \
        runtime_note_unseen_io(what);                                                              \
        return call_any(function, (const long[]){a, b, c, d, e, f});                               \
    }

WRAP_UNSEEN_IO(io_uring_setup, "io_uring", -ENOSYS)
WRAP_UNSEEN_IO(io_uring_queue_init, "io_uring", -ENOSYS)
WRAP_UNSEEN_IO(io_uring_queue_init_params, "io_uring", -ENOSYS)
WRAP_UNSEEN_IO(io_uring_queue_init_mem, "io_uring", -ENOSYS)
WRAP_UNSEEN_IO(ibv_open_device, "RDMA", 0)
