/*
 * For tables of the program's system calls. A call that this CPU lacks gets a number that is no
 * call's, so that one table serves every CPU. libtier cannot make these calls itself.
 */
#pragma once

#include <sys/syscall.h>

#ifdef __aarch64__
#define ABSENT_CALL(serial) (-4096 - (serial))
#define SYS_access ABSENT_CALL(0)
#define SYS_chmod ABSENT_CALL(1)
#define SYS_chown ABSENT_CALL(2)
#define SYS_creat ABSENT_CALL(3)
#define SYS_dup2 ABSENT_CALL(4)
#define SYS_epoll_wait ABSENT_CALL(5)
#define SYS_fork ABSENT_CALL(6)
#define SYS_futimesat ABSENT_CALL(7)
#define SYS_getdents ABSENT_CALL(8)
#define SYS_lchown ABSENT_CALL(9)
#define SYS_link ABSENT_CALL(10)
#define SYS_lstat ABSENT_CALL(11)
#define SYS_mkdir ABSENT_CALL(12)
#define SYS_mknod ABSENT_CALL(13)
#define SYS_open ABSENT_CALL(14)
#define SYS_pipe ABSENT_CALL(15)
#define SYS_poll ABSENT_CALL(16)
#define SYS_readlink ABSENT_CALL(17)
#define SYS_rename ABSENT_CALL(18)
#define SYS_rmdir ABSENT_CALL(19)
#define SYS_select ABSENT_CALL(20)
#define SYS_signalfd ABSENT_CALL(21)
#define SYS_stat ABSENT_CALL(22)
#define SYS_symlink ABSENT_CALL(23)
#define SYS_time ABSENT_CALL(24)
#define SYS_unlink ABSENT_CALL(25)
#define SYS_utime ABSENT_CALL(26)
#define SYS_utimes ABSENT_CALL(27)
#define SYS_vfork ABSENT_CALL(28)
#endif
