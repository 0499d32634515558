/*
 * The shape of a call: which arguments lead to memory that the kernel will use, and how much.
 * Arguments count from 0. IN is what the kernel reads; OUT is what it may also write.
 */
#pragma once

#include <limits.h>
#include <sys/socket.h>

#include "background/samples.h"
#include "interpose/user.h"
#include "interpose/wrap.h"

/* No structure of fixed size that a system call takes is larger. */
#define SMALL_BYTES 512

enum part_kind {
    PART_END,
    PART_FIXED,    /* `unit` bytes */
    PART_BYTES,    /* as many as a size_t says, plus `unit` */
    PART_ARRAY,    /* as many of `unit` as an int says */
    PART_SIZED,    /* as many bytes as an int says, to which an argument points */
    PART_BITS,     /* as many bits as an int says */
    PART_PER_PAGE, /* a byte for each page of a length */
    PART_VECTOR,   /* an array of iovec, and the buffers */
    PART_MESSAGE,  /* a msghdr, and all that it points to */
    PART_MESSAGES, /* an array of mmsghdr */
    PART_STRING,   /* of any length */
    PART_STRINGS,  /* as argv */
    PART_ENVIRON,
    PART_LINKED,       /* `unit` bytes in which any word may be a pointer */
    PART_LINKED_ARRAY, /* an array of those */
    PART_PINNED,       /* `unit` bytes that the kernel goes on using after the call */
    PART_MASK,         /* a signal mask that is in force during the call */
    PART_MASK_PAIR,    /* a pointer to such a mask, and its size */
    PART_EXEC,         /* the call hands the thread's signal mask to another program */
    PART_SPAWN,        /* it starts a child that shares our memory until it execs */
    PART_FUTEX,        /* the words that the operation in `count` makes the kernel write */
    PART_IOCTL,        /* these depend on a request: see requests.h */
    PART_SOCKET_OPTION,
    PART_FILTER, /* if the first argument is `unit` */
    PART_SPAWN_ACTIONS,
    PART_IOCBS,
};

struct part {
    uint8_t kind;
    uint8_t access;
    uint8_t pointer; /* which argument */
    uint8_t count;   /* which argument */
    uint16_t unit;
};

#define SHAPE_PARTS 9

struct shape {
    struct part parts[SHAPE_PARTS];
};

/* clang-format off */
#define NOTHING                 {PART_END,          HOLD_READ,  0, 0, 0}
#define PATH(p)                 {PART_FIXED,        HOLD_READ,  p, 0, PATH_MAX}
#define ANY(p)                  {PART_FIXED,        HOLD_WRITE, p, 0, PATH_MAX}
#define IN(p)                   {PART_FIXED,        HOLD_READ,  p, 0, SMALL_BYTES}
#define OUT(p)                  {PART_FIXED,        HOLD_WRITE, p, 0, SMALL_BYTES}
#define IN_ONE(p, type)         {PART_FIXED,        HOLD_READ,  p, 0, sizeof(type)}
#define OUT_ONE(p, type)        {PART_FIXED,        HOLD_WRITE, p, 0, sizeof(type)}
#define IN_BYTES(p, n)          {PART_BYTES,        HOLD_READ,  p, n, 0}
#define OUT_BYTES(p, n)         {PART_BYTES,        HOLD_WRITE, p, n, 0}
#define IN_TAGGED(p, n)         {PART_BYTES,        HOLD_READ,  p, n, sizeof(long)}
#define OUT_TAGGED(p, n)        {PART_BYTES,        HOLD_WRITE, p, n, sizeof(long)}
#define IN_ARRAY(p, n, type)    {PART_ARRAY,        HOLD_READ,  p, n, sizeof(type)}
#define OUT_ARRAY(p, n, type)   {PART_ARRAY,        HOLD_WRITE, p, n, sizeof(type)}
#define OUT_SIZED(p, n)         {PART_SIZED,        HOLD_WRITE, p, n, 0}
#define OUT_BITS(p, n)          {PART_BITS,         HOLD_WRITE, p, n, 0}
#define OUT_PER_PAGE(p, n)      {PART_PER_PAGE,     HOLD_WRITE, p, n, 0}
#define IN_VECTOR(p, n)         {PART_VECTOR,       HOLD_READ,  p, n, 0}
#define OUT_VECTOR(p, n)        {PART_VECTOR,       HOLD_WRITE, p, n, 0}
#define IN_MESSAGE(p)           {PART_MESSAGE,      HOLD_READ,  p, 0, 0}
#define OUT_MESSAGE(p)          {PART_MESSAGE,      HOLD_WRITE, p, 0, 0}
#define IN_MESSAGES(p, n)       {PART_MESSAGES,     HOLD_READ,  p, n, 0}
#define OUT_MESSAGES(p, n)      {PART_MESSAGES,     HOLD_WRITE, p, n, 0}
#define STRING(p)               {PART_STRING,       HOLD_READ,  p, 0, 0}
#define STRINGS(p)              {PART_STRINGS,      HOLD_READ,  p, 0, 0}
#define ENVIRON                 {PART_ENVIRON,      HOLD_READ,  0, 0, 0}
#define LINKED(p, bytes)        {PART_LINKED,       HOLD_WRITE, p, 0, bytes}
#define LINKED_ARRAY(p, n, bytes) {PART_LINKED_ARRAY, HOLD_WRITE, p, n, bytes}
#define PINNED(p)               {PART_PINNED,       HOLD_WRITE, p, 0, SMALL_BYTES}
#define MASK(p)                 {PART_MASK,         HOLD_READ,  p, 0, 0}
#define MASK_PAIR(p)            {PART_MASK_PAIR,    HOLD_READ,  p, 0, 0}
#define EXEC                    {PART_EXEC,         HOLD_READ,  0, 0, 0}
#define SPAWN                   {PART_SPAWN,        HOLD_WRITE, 0, 0, 0}
#define FUTEX(operation)        {PART_FUTEX,        HOLD_WRITE, 0, operation, 0}
#define IOCTL(p, request)       {PART_IOCTL,        HOLD_WRITE, p, request, 0}
#define SOCKET_OPTION(p)        {PART_SOCKET_OPTION, HOLD_READ, p, 0, 0}
#define FILTER_IF(first, p)     {PART_FILTER,       HOLD_READ,  p, 0, first}
#define SPAWN_ACTIONS(p)        {PART_SPAWN_ACTIONS, HOLD_READ, p, 0, 0}
#define IOCBS(p, n)             {PART_IOCBS,        HOLD_WRITE, p, n, 0}
#define SHAPE(...)              {{__VA_ARGS__}}
/* clang-format on */

/* Calls function(args...) with all that `shape` describes held. */
long shape_call(const struct shape *shape, void *function, const long args[CALL_ARGS]);

/* The same for libc's syscall(number, args...). */
long shape_syscall(const struct shape *shape, long number, const long args[CALL_ARGS]);

/* The arguments come first so that a wrapper can leave them in their registers. */
long shape_call_next(long a, long b, long c, long d, long e, long f, const struct shape *shape,
                     struct next *next);

/* Defines the wrapper of a function that needs nothing but its shape. */
#define WRAP_SHAPED(function, ...)                                                                 \
    WRAPPER(long, function, long a, long b, long c, long d, long e, long f)                        \
    {                                                                                              \
        static const struct shape shape = SHAPE(__VA_ARGS__);                                      \
        static struct next next = {.name = #function};                                             \
                                                                                                   \
        return shape_call_next(a, b, c, d, e, f, &shape, &next);                                   \
    }

/* The upper half of an int's register is undefined. The kernel refuses a negative count. */
static inline size_t shape_count(long argument)
{
    return (int)argument > 0 ? (size_t)(int)argument : 0;
}

void shape_hold_vector(struct user *user, const struct iovec *vector, size_t count,
                       enum hold_access access);
bool shape_hold_message(struct user *user, const struct msghdr *message, enum hold_access access);

/* What a call with this part needs under every engine. */
__attribute__((always_inline)) static inline enum hold_kind shape_part_needs(struct part part)
{
    switch (part.kind) {
    case PART_EXEC:
    case PART_SPAWN:
    case PART_IOCTL: /* many drivers pin memory in a way that cannot wait for a fault */
        return HOLD_OPEN;
    case PART_BYTES:
    case PART_VECTOR:
    case PART_MESSAGE:
    case PART_MESSAGES:
    case PART_PINNED:
    case PART_IOCBS:
    case PART_FUTEX:
        return part.access == HOLD_WRITE ? HOLD_IN_PLACE : HOLD_IF_NEEDED;
    default:
        return HOLD_IF_NEEDED;
    }
}

/* Holds a part of one of these kinds. With a constant part, only its own case is left. */
__attribute__((always_inline)) static inline void
shape_hold_plain(struct user *user, struct part part, const long args[CALL_ARGS])
{
    const void *pointer = (const void *)args[part.pointer];
    long count = args[part.count];

    if (part.kind == PART_FIXED)
        user_hold(user, pointer, part.unit, part.access);
    else if (part.kind == PART_BYTES)
        user_hold(user, pointer, (size_t)count + part.unit, part.access);
    else if (part.kind == PART_ARRAY)
        user_hold(user, pointer, shape_count(count) * part.unit, part.access);
    else if (part.kind == PART_VECTOR)
        shape_hold_vector(user, pointer, shape_count(count), part.access);
    else if (part.kind == PART_MESSAGE)
        shape_hold_message(user, pointer, part.access);
}

/* The first of up to three plain parts is the call's buffer. */
#define DEFINE_HELD(function, ...)                                                                 \
    HOT_DATA static struct next next_##function = {.name = #function};                             \
                                                                                                   \
    HOT_CODE __attribute__((noinline)) static long held_##function(long a, long b, long c, long d, \
                                                                   long e, long f)                 \
    {                                                                                              \
        const struct part parts[3] = {__VA_ARGS__};                                                \
        const long args[CALL_ARGS] = {a, b, c, d, e, f};                                           \
        struct user user;                                                                          \
        long result;                                                                               \
                                                                                                   \
        user_begin(&user);                                                                         \
        user.hold.kind = shape_part_needs(parts[0]);                                               \
        shape_hold_plain(&user, parts[0], args);                                                   \
        shape_hold_plain(&user, parts[1], args);                                                   \
        shape_hold_plain(&user, parts[2], args);                                                   \
        result = call_any(next_address(&next_##function), args);                                   \
        user_end(&user);                                                                           \
        return result;                                                                             \
    }

/*
 * WRAP_SHAPED for a call that servers make with each request. It touches no table, and where
 * nothing needs holding it jumps straight to libc.
 */
#define WRAP_BUSY(function, ...)                                                                   \
    DEFINE_HELD(function, __VA_ARGS__)                                                             \
                                                                                                   \
    HOT_CODE WRAPPER(long, function, long a, long b, long c, long d, long e, long f)               \
    {                                                                                              \
        const struct part parts[3] = {__VA_ARGS__};                                                \
                                                                                                   \
        if (shape_part_needs(parts[0]) ? !thread_inside : wrap_holds())                            \
            return held_##function(a, b, c, d, e, f);                                              \
        return ((any_function *)next_address(&next_##function))(a, b, c, d, e, f);                 \
    }

/* Tells the sampler of the buffers that a call has sent, which proves its vectors readable. */
__attribute__((always_inline)) static inline void
shape_sample(struct part part, const long args[CALL_ARGS], size_t sent_bytes)
{
    const void *pointer = (const void *)args[part.pointer];
    const struct msghdr *message = pointer;
    const struct iovec *vector = part.kind == PART_MESSAGE ? message->msg_iov : pointer;
    size_t count = part.kind == PART_MESSAGE ? message->msg_iovlen : shape_count(args[part.count]);

    if (part.kind == PART_BYTES) {
        sample_range(pointer, sent_bytes);
        return;
    }
    for (size_t i = 0; i < count && sent_bytes; i++) {
        size_t bytes = min_u64(vector[i].iov_len, sent_bytes);

        sample_range(vector[i].iov_base, bytes);
        sent_bytes -= bytes;
    }
}

/* WRAP_BUSY for a call that sends its first part. A server's replies show what it has read. */
#define WRAP_SENDING(function, ...)                                                                \
    DEFINE_HELD(function, __VA_ARGS__)                                                             \
                                                                                                   \
    HOT_CODE WRAPPER(long, function, long a, long b, long c, long d, long e, long f)               \
    {                                                                                              \
        const struct part parts[3] = {__VA_ARGS__};                                                \
        const long args[CALL_ARGS] = {a, b, c, d, e, f};                                           \
        long result = wrap_holds() ? held_##function(a, b, c, d, e, f)                             \
                                   : call_any(next_address(&next_##function), args);               \
                                                                                                   \
        if (result >= SAMPLE_MIN_BYTES && !thread_inside)                                          \
            shape_sample(parts[0], args, (size_t)result);                                          \
        return result;                                                                             \
    }

/* The thread's errno, without a call into another page of libc's code each time. */
static inline int *shape_errno(void)
{
    static __thread int *address;

    if (!address)
        address = &errno;
    return address;
}

/*
 * WRAP_BUSY for a call that consumes nothing when it fails with EFAULT. It is tried as it is, and
 * only then repeated with its memory held. `time` gives the kernel's own error code as its result.
 */
#define WRAP_TRIED(function, ...)                                                                  \
    DEFINE_HELD(function, __VA_ARGS__)                                                             \
                                                                                                   \
    HOT_CODE WRAPPER(long, function, long a, long b, long c, long d, long e, long f)               \
    {                                                                                              \
        any_function *next = next_address(&next_##function);                                       \
        int *error, before;                                                                        \
        long result;                                                                               \
                                                                                                   \
        if (!wrap_holds())                                                                         \
            return next(a, b, c, d, e, f);                                                         \
        error = shape_errno();                                                                     \
        before = *error;                                                                           \
        result = next(a, b, c, d, e, f);                                                           \
        if ((int)result == -1 ? *error != EFAULT : result != -EFAULT)                              \
            return result;                                                                         \
        *error = before;                                                                           \
        return held_##function(a, b, c, d, e, f);                                                  \
    }

/* Holds `bytes`, and a path's worth from wherever any word in them points. */
void shape_hold_linked(struct user *user, const void *start, size_t bytes);
