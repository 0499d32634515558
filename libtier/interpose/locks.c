/*
 * A thread that sleeps on a lock must hold its word. The kernel reads it again after any signal,
 * and glibc aborts if that fails. These are the locks that are taken too often to hold each time.
 */
#include <pthread.h>

#include "heap/bins.h"
#include "interpose/malloc/route.h"
#include "interpose/shape.h"
#include "vm/vm.h"

/* In glibc's pthread_once_t. */
#define ONCE_DONE 2

#define WRAP_LOCK(name, type, try)                                                                 \
    WRAPPER(int, name, __typeof__(type) *lock)                                                     \
    {                                                                                              \
        static const struct shape shape = SHAPE(OUT_ONE(0, type));                                 \
        int result;                                                                                \
                                                                                                   \
        if (bins_way_out && image_holds(&route.next_image, __builtin_return_address(0)))           \
            bins_give_up();                                                                        \
        if (!wrap_holds())                                                                         \
            return NEXT(name)(lock);                                                               \
        result = NEXT(try)(lock);                                                                  \
        if (result != EBUSY)                                                                       \
            return result;                                                                         \
        return (int)shape_call(&shape, NEXT(name), (const long[CALL_ARGS]){(long)lock});           \
    }

WRAP_LOCK(pthread_mutex_lock, pthread_mutex_t, pthread_mutex_trylock)
WRAP_LOCK(pthread_rwlock_rdlock, pthread_rwlock_t, pthread_rwlock_tryrdlock)
WRAP_LOCK(pthread_rwlock_wrlock, pthread_rwlock_t, pthread_rwlock_trywrlock)

/* The names in programs that were built before glibc 2.34. */
WRAPPER_ALIAS(__pthread_mutex_lock, pthread_mutex_lock);
WRAPPER_ALIAS(__pthread_rwlock_rdlock, pthread_rwlock_rdlock);
WRAPPER_ALIAS(__pthread_rwlock_wrlock, pthread_rwlock_wrlock);

WRAPPER(int, pthread_once, pthread_once_t *once, void (*function)(void))
{
    static const struct shape shape = SHAPE(OUT_ONE(0, pthread_once_t));

    if (__atomic_load_n(once, __ATOMIC_RELAXED) & ONCE_DONE)
        return NEXT(pthread_once)(once, function);
    return (int)shape_call(&shape, NEXT(pthread_once),
                           (const long[CALL_ARGS]){(long)once, (long)function});
}

WRAPPER_ALIAS(__pthread_once, pthread_once);

/*
 * The kernel writes to a robust mutex when its owner dies, and to one that inherits priority
 * whenever it changes hands. The first cannot wait for a fault under either engine.
 */
WRAPPER(int, pthread_mutex_init, pthread_mutex_t *mutex, const pthread_mutexattr_t *attributes)
{
    int robustness = PTHREAD_MUTEX_STALLED, protocol = PTHREAD_PRIO_NONE;

    if (attributes && !thread_inside) {
        pthread_mutexattr_getrobust(attributes, &robustness);
        pthread_mutexattr_getprotocol(attributes, &protocol);
    }
    if (robustness == PTHREAD_MUTEX_ROBUST || protocol == PTHREAD_PRIO_INHERIT)
        vm_pin(mutex, sizeof(pthread_mutex_t));
    return NEXT(pthread_mutex_init)(mutex, attributes);
}
WRAPPER_ALIAS(__pthread_mutex_init, pthread_mutex_init);
