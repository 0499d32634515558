/* What `sigbus` and `sigsegv` share: the faulting thread serves itself, in a signal handler. */
#pragma once

int delivery_open(void);
