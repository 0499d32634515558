/* I/O that goes on after the call that started it. For the kernel's own AIO, see requests.c. */
#pragma once

#include <aio.h>

/* Before lio_listio, with its arguments. */
void async_pin_list(int mode, struct aiocb *const *requests, int count, struct sigevent *event);
