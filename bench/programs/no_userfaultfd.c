/*
 * no-userfaultfd PROGRAM [ARGUMENT]...
 *
 * Runs a program that can get no userfaultfd, as under a container's usual seccomp profile. With
 * BENCH_UNGUARDED set it gets no guard regions either, as before Linux 6.13.
 *
 * Any filter slows every system call. With BENCH_USERFAULTFD set this one denies nothing, for the
 * programs that are compared with such a one.
 */
#include <err.h>
#include <errno.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <stddef.h>
#include <stdlib.h>
#include <sys/ioctl.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <unistd.h>

/* The request that /dev/userfaultfd takes. Headers before Linux 6.1 lack it. */
#define NEW_USERFAULTFD _IO(0xAA, 0)

#define ADVICE_GUARD_INSTALL 102

int main(int argc, char **argv)
{
    struct sock_filter rules[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_madvise, 0, 3),
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, args[2])),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, ADVICE_GUARD_INSTALL, 0, 6),
        BPF_STMT(BPF_RET | BPF_K,
                 getenv("BENCH_UNGUARDED") ? SECCOMP_RET_ERRNO | EINVAL : SECCOMP_RET_ALLOW),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_userfaultfd, 3, 0),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_ioctl, 0, 3),
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, args[1])),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, NEW_USERFAULTFD, 0, 1),
        BPF_STMT(BPF_RET | BPF_K,
                 getenv("BENCH_USERFAULTFD") ? SECCOMP_RET_ALLOW : SECCOMP_RET_ERRNO | EPERM),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
    };
    struct sock_fprog filter = {.len = sizeof(rules) / sizeof(*rules), .filter = rules};

    if (argc < 2)
        errx(2, "usage: no-userfaultfd PROGRAM [ARGUMENT]...");
    if (prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) ||
        prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &filter))
        err(1, "cannot install the seccomp filter");
    execvp(argv[1], argv + 1);
    err(127, "%s", argv[1]);
}
