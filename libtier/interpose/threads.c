#include "interpose/threads.h"

#include <pthread.h>
#include <threads.h>
#include <time.h>

#include "background/loop.h"
#include "engine/signals/mask.h"
#include "engine/signals/spare_stack.h"
#include "interpose/limits.h"
#include "interpose/shape.h"
#include "os/mem.h"
#include "runtime/switch.h"
#include "vm/vm.h"

struct launch {
    void *(*function)(void *);
    void *argument;
    uint64_t mask_note;
};

static long allocate_launch(const struct call *call)
{
    (void)call;
    return (long)mem_alloc(sizeof(struct launch));
}

static long free_launch(const struct call *call)
{
    mem_free(call->output, sizeof(struct launch));
    return 0;
}

static void *start_thread(void *argument)
{
    struct launch launch = *(struct launch *)argument;

    mask_note = launch.mask_note;
    mask_adopt();
    guard_call(free_launch, (struct call){.output = argument});
    spare_stack_provide();
    return launch.function(launch.argument);
}

/*
 * args[at] is the thread's function, and its argument follows. Both creators return 0 on success.
 */
static int create_thread(const struct shape *shape, void *create, long args[CALL_ARGS], int at)
{
    struct launch *launch = NULL;
    int error;

    if (thread_inside)
        return (int)call_any(create, args);
    if (signals_installed())
        launch = (struct launch *)guard_call(allocate_launch, (struct call){0});
    if (launch) {
        *launch = (struct launch){(void *(*)(void *))args[at], (void *)args[at + 1], mask_note};
        args[at] = (long)start_thread;
        args[at + 1] = (long)launch;
    }
    error = (int)shape_call(shape, create, args);
    if (error == EAGAIN && limits_yield_tasks())
        error = (int)shape_call(shape, create, args);
    if (!error)
        background_start();
    else if (launch)
        guard_call(free_launch, (struct call){.output = launch});
    return error;
}

/* libc reads the attributes with every signal blocked. */
WRAPPER(int, pthread_create, pthread_t *thread, const pthread_attr_t *attributes,
        void *(*function)(void *), void *argument)
{
    static const struct shape shape = SHAPE(IN_ONE(1, pthread_attr_t));
    long args[CALL_ARGS] = {(long)thread, (long)attributes, (long)function, (long)argument};
    size_t stack_bytes;
    void *stack;

    /* Without a stack of the program's own, libc reports one that ends at zero. */
    if (attributes && !thread_inside &&
        pthread_attr_getstack(attributes, &stack, &stack_bytes) == 0 && stack &&
        (uintptr_t)stack + stack_bytes != 0)
        vm_pin(stack, stack_bytes);
    if (attributes)
        limits_note_attributes(attributes);
    return create_thread(&shape, NEXT(pthread_create), args, 2);
}

WRAPPER(int, thrd_create, thrd_t *thread, thrd_start_t function, void *argument)
{
    static const struct shape shape = SHAPE(NOTHING);
    long args[CALL_ARGS] = {(long)thread, (long)function, (long)argument};

    return create_thread(&shape, NEXT(thrd_create), args, 1);
}

/*
 * libc runs a SIGEV_THREAD timer's function with every signal really blocked. One may still start
 * after timer_delete, so nothing that belongs to a timer could be freed. Instead each distinct
 * function gets a stand-in for good, and the timer's value passes through untouched.
 */
typedef void timer_function(union sigval);

#define FOR_EACH_STAND_IN(X) X(0) X(1) X(2) X(3) X(4) X(5) X(6) X(7) X(8) X(9) X(10) X(11)
#define STAND_IN_NAME(slot) stand_in_##slot,
#define STAND_IN_DECLARATION(slot) static timer_function stand_in_##slot;
#define STAND_IN_DEFINITION(slot)                                                                  \
    static void stand_in_##slot(union sigval value)                                                \
    {                                                                                              \
        mask_adopt();                                                                              \
        timer_functions[slot](value);                                                              \
    }

FOR_EACH_STAND_IN(STAND_IN_DECLARATION)
static timer_function *const stand_ins[] = {FOR_EACH_STAND_IN(STAND_IN_NAME)};
static _Atomic(timer_function *) timer_functions[ARRAY_SIZE(stand_ins)];
FOR_EACH_STAND_IN(STAND_IN_DEFINITION)

static timer_function *stand_in_for(timer_function *function)
{
    for (size_t slot = 0; slot < ARRAY_SIZE(stand_ins); slot++) {
        timer_function *found = NULL;

        if (atomic_compare_exchange_strong(&timer_functions[slot], &found, function) ||
            found == function)
            return stand_ins[slot];
    }
    runtime_note_unseen_io("timers with too many different functions");
    return function;
}

int threads_create_timer(int (*create)(clockid_t, struct sigevent *, timer_t *), clockid_t clock,
                         struct sigevent *event, timer_t *timer)
{
    struct sigevent copy;

    if (!event || !wrap_signals())
        return create(clock, event, timer);
    copy = *event; /* and so it needs no hold */
    if (copy.sigev_notify == SIGEV_THREAD)
        copy.sigev_notify_function = stand_in_for(copy.sigev_notify_function);
    return create(clock, &copy, timer);
}

WRAPPER(int, timer_create, clockid_t clock, struct sigevent *event, timer_t *timer)
{
    return threads_create_timer(NEXT(timer_create), clock, event, timer);
}
