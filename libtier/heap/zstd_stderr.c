/*
 * libzstd.a is built for executables, and names stderr in a way that a shared library can satisfy
 * only by itself. It prints nothing unless asked to, so this is never used.
 */
__attribute__((visibility("hidden"))) void *stderr;
