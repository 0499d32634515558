/*
 * Guard regions (Linux 6.13): marks in the page table that raise SIGSEGV, split no mapping and need
 * no privilege. They survive a discard, mprotect, mremap and fork, so only we may remove ours.
 */
#pragma once

#include "os/base.h"

/* Newer than the headers of Debian 12. */
enum {
    ADVICE_GUARD_INSTALL = 102,
    ADVICE_GUARD_REMOVE = 103
};

/* Tries one, since a filter or an emulator may accept the advice and ignore it. */
bool guards_work(void);
