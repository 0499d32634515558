/*
 * under MECHANISM PROGRAM [ARGUMENT]...
 *
 * Runs a program so that libtier, if it is loaded, hides pages by that mechanism. For `sigsegv` it
 * denies userfaultfd, as a container's seccomp profile does. `unguarded` is `sigsegv` as on a
 * kernel before 6.13, which has no guard regions. TEST_MECHANISM tells the program what to expect.
 * This launcher is linked statically, so LD_PRELOAD reaches only the program.
 *
 * First mechanism.c checks that libtier does use that mechanism here. If the machine does not allow
 * it, the program is not run, and the exit status is that of a skipped test.
 */
#include <errno.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#define EXIT_SKIP 77

/* Newer than the headers of some distributions. */
#define ADVICE_GUARD_INSTALL 102

static bool deny_userfaultfd(bool guards_too)
{
    struct sock_filter steps[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_userfaultfd, 0, 1),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ERRNO | EPERM),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_madvise, 0, 3),
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, args[2])),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, ADVICE_GUARD_INSTALL, 0, 1),
        BPF_STMT(BPF_RET | BPF_K, guards_too ? SECCOMP_RET_ERRNO | EINVAL : SECCOMP_RET_ALLOW),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
    };
    const struct sock_fprog filter = {sizeof(steps) / sizeof(steps[0]), steps};

    /* Root needs no such promise, and the programs that it starts may want to change user. */
    return prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &filter) == 0 ||
           (prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0 &&
            prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &filter) == 0);
}

/* The check gets none of the test's own settings, some of which are meant to be refused. */
static int check(const char *mechanism, const char *engine)
{
    char expected[32], setting[32], loud[] = "CMOCKA_TEST_ABORT=1";
    char *const variables[] = {expected, setting, loud, NULL};
    int status = 0;
    pid_t child;

    snprintf(expected, sizeof(expected), "TEST_MECHANISM=%s", mechanism);
    snprintf(setting, sizeof(setting), "TIER_ENGINE=%s", engine);
    child = fork();
    if (child == 0) {
        execle(MECHANISM_CHECK, MECHANISM_CHECK, NULL, variables);
        perror(MECHANISM_CHECK);
        _exit(EXIT_FAILURE);
    }
    if (child > 0 && waitpid(child, &status, 0) == child && WIFEXITED(status))
        return WEXITSTATUS(status);
    fprintf(stderr, "libtier could not hide a page by %s (wait status %d)\n", mechanism, status);
    return EXIT_FAILURE;
}

int main(int argc, char **argv)
{
    const bool unguarded = argc > 2 && strcmp(argv[1], "unguarded") == 0;
    const char *mechanism = unguarded ? "sigsegv" : argc > 2 ? argv[1] : "";
    const bool uffd = strcmp(mechanism, "uffd") == 0, sigsegv = strcmp(mechanism, "sigsegv") == 0;
    const char *engine = uffd ? "uffd" : "mprotect";
    int status;

    if (!uffd && !sigsegv && strcmp(mechanism, "sigbus") != 0) {
        fputs("usage: under uffd|sigbus|sigsegv|unguarded PROGRAM [ARGUMENT]...\n", stderr);
        return EXIT_FAILURE;
    }
    if (sigsegv && !deny_userfaultfd(unguarded)) {
        puts("skipped: this kernel takes no seccomp filter");
        return EXIT_SKIP;
    }
    status = check(mechanism, engine);
    if (status != EXIT_SUCCESS)
        return status;
    setenv("TIER_ENGINE", engine, 1);
    setenv("TEST_MECHANISM", mechanism, 1);
    execvp(argv[2], argv + 2);
    perror(argv[2]);
    return EXIT_FAILURE;
}
