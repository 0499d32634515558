/*
 * A system call that passes no wrapper can close our userfaultfd in the program's descriptor table.
 * The copy in our threads' table keeps the registrations alive, but a thread of the program that
 * serves its own fault cannot reach that copy. So one thread of ours makes the calls for it.
 */
#pragma once

/* Starts the thread, if the caller has the private table. */
int relay_start(void);

/*
 * An ioctl on FD_UFFD. Where its failure may mean that the number is closed, or is another file's
 * by now, the relay thread tries it again.
 */
long relay_ioctl(unsigned long request, void *argument);
