/* Bookkeeping for the mapping calls that passed no wrapper: see engine/uffd/events.h. */
#pragma once

/* Applies all that the kernel has reported so far. Needs the map lock. */
void vm_catch_up(void);

/* The same in a new child, which has no userfaultfd yet. */
void vm_catch_up_in_child(void);
