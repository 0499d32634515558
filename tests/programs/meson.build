# Real programs, with and without libtier.
