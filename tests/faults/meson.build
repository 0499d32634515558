# A whole life, with each of libtier's system calls and allocations failing in turn.
