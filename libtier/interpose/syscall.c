/* syscall(), which leads to the same code as the function that libc has for each call. */
#include <unistd.h>

#include "background/loop.h"
#include "engine/hazards.h"
#include "interpose/calls.h"
#include "interpose/credentials.h"
#include "interpose/descriptors.h"
#include "interpose/limits.h"
#include "interpose/mmap.h"
#include "interpose/process.h"
#include "interpose/sigcalls.h"
#include "runtime/switch.h"

WRAPPER(long, syscall, long number, long a, long b, long c, long d, long e, long f)
{
    const long args[CALL_ARGS] = {a, b, c, d, e, f};
    long result;

    number = (int)number; /* as the kernel reads it */
    if (mmap_dispatch(number, args, &result))
        return libc_result(result);
    if (thread_inside)
        return NEXT(syscall)(number, a, b, c, d, e, f);
    if (sigcalls_dispatch(number, args, &result) || descriptors_dispatch(number, args, &result) ||
        process_dispatch(number, args, &result))
        return libc_result(result);
    if (limits_dispatch(number, args, &result) || credentials_dispatch(number, args, &result))
        return result;
    if (number == SYS_io_uring_register)
        hazards_note(HAZARD_PINS);
    result = shape_syscall(calls_shape(number), number, args);
    if (number == SYS_io_uring_setup && result >= 0) {
        hazards_note(HAZARD_UNSEEN_IO);
        runtime_note_unseen_io("io_uring");
    }
    if (number == SYS_listen && result == 0)
        background_start();
    return result;
}
