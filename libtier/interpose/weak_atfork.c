/*
 * pthread_atfork is normally a stub that is linked into its caller and calls __register_atfork,
 * which is wrapped. A weak reference does not bring that stub in. The loader binds it to a leftover
 * in libc instead, whose handlers could come before ours and run while faults are stopped.
 *
 * Like that leftover, this one has the library's first version and is not the default. So only the
 * loader finds it, and other callers keep the stub, which lets dlclose remove their handlers. That
 * takes a version script, so libtier.a goes without.
 */
#include <stddef.h>

int register_atfork(void (*prepare)(void), void (*parent)(void), void (*child)(void),
                    void *owner) __asm__("__register_atfork");

__attribute__((visibility("default"))) int weak_atfork(void (*prepare)(void), void (*parent)(void),
                                                       void (*child)(void));

int weak_atfork(void (*prepare)(void), void (*parent)(void), void (*child)(void))
{
    return register_atfork(prepare, parent, child, NULL);
}

__asm__(".symver weak_atfork, pthread_atfork@TIER_0.1, remove");
