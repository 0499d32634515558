#include "interpose/shape.h"

#include <sys/socket.h>
#include <sys/uio.h>
#include <unistd.h>

#include "engine/signals/mask.h"
#include "interpose/requests.h"
#include "vm/vm.h"

#define NOT_A_SYSCALL LONG_MIN

/* libc's child uses the frames around the wrapper's, and a coroutine's stack may be managed. */
#define SPAWN_STACK_BYTES (16 * KIB)

struct prepared {
    struct user user;
    long args[CALL_ARGS];
    bool is_exec;
    bool has_mask;
    uint64_t mask; /* as the program gave it */
    sigset_t kernel_mask;
    struct mask_pair {
        const sigset_t *mask;
        size_t bytes;
    } pair;
};

HOT_CODE void shape_hold_vector(struct user *user, const struct iovec *vector, size_t count,
                                enum hold_access access)
{
    if (count > IOV_MAX || !user_open(user, vector, count * sizeof(*vector), HOLD_READ))
        return;
    for (size_t i = 0; i < count; i++)
        user_hold(user, vector[i].iov_base, vector[i].iov_len, access);
}

HOT_CODE bool shape_hold_message(struct user *user, const struct msghdr *message,
                                 enum hold_access access)
{
    if (!user_open(user, message, sizeof(*message), access))
        return false;
    user_hold(user, message->msg_name, min_u64(message->msg_namelen, SMALL_BYTES), access);
    user_hold(user, message->msg_control, message->msg_controllen, access);
    shape_hold_vector(user, message->msg_iov, message->msg_iovlen, access);
    return true;
}

static void hold_messages(struct user *user, const struct mmsghdr *messages, size_t count,
                          enum hold_access access)
{
    user_hold(user, messages, count * sizeof(*messages), HOLD_WRITE);
    for (size_t i = 0; i < count && shape_hold_message(user, &messages[i].msg_hdr, access); i++)
        continue;
}

static void hold_strings(struct user *user, char *const *strings)
{
    for (; user_open(user, strings, sizeof(*strings), HOLD_READ) && *strings; strings++)
        user_hold_string(user, *strings);
}

void shape_hold_linked(struct user *user, const void *start, size_t bytes)
{
    typedef const void *__attribute__((aligned(1), may_alias)) word;

    if (user_open(user, start, bytes, HOLD_WRITE))
        for (size_t i = 0; i < bytes / sizeof(word); i++)
            user_hold(user, ((word *)start)[i], PATH_MAX, HOLD_WRITE);
}

/* Returns the mask to pass in place of `set`. */
static const sigset_t *replace_mask(struct prepared *call, const sigset_t *set)
{
    if (!set || !user_open(&call->user, set, sizeof(call->mask), HOLD_READ) || !signals_installed())
        return set;
    call->has_mask = true;
    call->mask = mask_of(set);
    sigemptyset(&call->kernel_mask);
    mask_store(&call->kernel_mask, mask_for_kernel(call->mask));
    return &call->kernel_mask;
}

static void prepare_part(struct prepared *call, const struct part *part)
{
    struct user *user = &call->user;
    const void *pointer = (const void *)call->args[part->pointer];
    long count = call->args[part->count];
    enum hold_access access = part->access;

    switch ((enum part_kind)part->kind) {
    case PART_END:
    case PART_FIXED:
    case PART_BYTES:
    case PART_ARRAY:
    case PART_VECTOR:
    case PART_MESSAGE:
        shape_hold_plain(user, *part, call->args);
        break;
    case PART_SIZED:
        if (user_open(user, (const int *)count, sizeof(int), HOLD_WRITE))
            user_hold(user, pointer, shape_count(*(const int *)count), access);
        break;
    case PART_BITS:
        user_hold(user, pointer, align_up(shape_count(count), LONG_BIT) / CHAR_BIT, access);
        break;
    case PART_PER_PAGE:
        user_hold(user, pointer, (size_t)count / sys_page_bytes() + 1, access);
        break;
    case PART_MESSAGES:
        hold_messages(user, pointer, shape_count(count), access);
        break;
    case PART_STRING:
        user_hold_string(user, pointer);
        break;
    case PART_STRINGS:
        hold_strings(user, pointer);
        break;
    case PART_ENVIRON:
        hold_strings(user, environ);
        break;
    case PART_LINKED:
        shape_hold_linked(user, pointer, part->unit);
        break;
    case PART_LINKED_ARRAY:
        shape_hold_linked(user, pointer, shape_count(count) * part->unit);
        break;
    case PART_PINNED:
        vm_pin(pointer, part->unit);
        break;
    case PART_MASK:
        call->args[part->pointer] = (long)replace_mask(call, pointer);
        break;
    case PART_MASK_PAIR:
        if (!user_open(user, pointer, sizeof(call->pair), HOLD_READ))
            break;
        call->pair = *(const struct mask_pair *)pointer;
        call->pair.mask = replace_mask(call, call->pair.mask);
        call->args[part->pointer] = (long)&call->pair;
        break;
    case PART_EXEC:
        call->is_exec = signals_installed();
        break;
    case PART_SPAWN:
        user_hold(user, (void *)((uintptr_t)call - SPAWN_STACK_BYTES), 2 * SPAWN_STACK_BYTES,
                  access);
        break;
    case PART_FUTEX:
        request_hold_futex(user, (int)count, (void *)call->args[0], (void *)call->args[4]);
        break;
    case PART_IOCTL:
        request_hold_ioctl(user, (unsigned)count, pointer);
        break;
    case PART_SOCKET_OPTION:
        request_hold_socket_option(user, (int)call->args[1], (int)call->args[2], pointer);
        break;
    case PART_FILTER:
        if ((int)call->args[0] == part->unit)
            request_hold_filter(user, pointer);
        break;
    case PART_SPAWN_ACTIONS:
        request_hold_spawn_actions(user, pointer);
        break;
    case PART_IOCBS:
        request_hold_iocbs(user, pointer, shape_count(count));
        break;
    }
}

static long invoke(void *function, long number, const long args[CALL_ARGS])
{
    if (number == NOT_A_SYSCALL)
        return call_any(function, args);
    return ((any_function *)function)(number, args[0], args[1], args[2], args[3], args[4], args[5]);
}

static long invoke_with_mask(void *function, long number, const struct prepared *call)
{
    uint64_t note = mask_note;
    long result;

    mask_note = call->mask & MASK_VIRTUAL;
    result = mask_release_deferred(call->mask) ? libc_result(-EINTR)
                                               : invoke(function, number, call->args);
    mask_note = note;
    return result;
}

/* All that the call reads is held by now, so the two signals may really be blocked. */
static long invoke_exec(void *function, long number, const struct prepared *call)
{
    uint64_t ours = 0, programs;
    long result;

    sys_certain(SYS_rt_sigprocmask, SIG_BLOCK, NULL, &ours, sizeof(ours));
    programs = mask_for_program(ours);
    if (programs == ours)
        return invoke(function, number, call->args);
    sys_certain(SYS_rt_sigprocmask, SIG_SETMASK, &programs, NULL, sizeof(programs));
    result = invoke(function, number, call->args);
    sys_certain(SYS_rt_sigprocmask, SIG_SETMASK, &ours, NULL, sizeof(ours));
    return result;
}

static long invoke_prepared(const struct shape *shape, enum hold_kind kind, void *function,
                            long number, const long args[CALL_ARGS])
{
    struct prepared call;
    long result;

    for (int i = 0; i < CALL_ARGS; i++)
        call.args[i] = args[i];
    call.is_exec = call.has_mask = false;
    user_begin(&call.user);
    call.user.hold.kind = kind;
    for (int i = 0; i < SHAPE_PARTS && shape->parts[i].kind != PART_END; i++)
        prepare_part(&call, &shape->parts[i]);
    if (call.has_mask)
        result = invoke_with_mask(function, number, &call);
    else if (call.is_exec)
        result = invoke_exec(function, number, &call);
    else
        result = invoke(function, number, call.args);
    user_end(&call.user);
    return result;
}

static enum hold_kind shape_needs(const struct shape *shape)
{
    enum hold_kind kind = HOLD_IF_NEEDED;

    for (int i = 0; i < SHAPE_PARTS && shape->parts[i].kind != PART_END; i++)
        kind = (enum hold_kind)max_u64(kind, shape_part_needs(shape->parts[i]));
    return kind;
}

static long invoke_shaped(const struct shape *shape, void *function, long number,
                          const long args[CALL_ARGS])
{
    enum hold_kind kind = shape_needs(shape);

    if (wrap_holds() || wrap_signals() || (kind != HOLD_IF_NEEDED && !thread_inside))
        return invoke_prepared(shape, kind, function, number, args);
    return invoke(function, number, args);
}

long shape_call(const struct shape *shape, void *function, const long args[CALL_ARGS])
{
    return invoke_shaped(shape, function, NOT_A_SYSCALL, args);
}

long shape_syscall(const struct shape *shape, long number, const long args[CALL_ARGS])
{
    return invoke_shaped(shape, NEXT(syscall), number, args);
}

long shape_call_next(long a, long b, long c, long d, long e, long f, const struct shape *shape,
                     struct next *next)
{
    return shape_call(shape, next_address(next), (const long[]){a, b, c, d, e, f});
}
