/*
 * no-userfaultfd [NAME=VALUE]... PROGRAM [ARGUMENT]...
 *
 * Runs a program as a container's seccomp profile does, with userfaultfd denied. The mprotect
 * engine then has nothing but mprotect.
 */
#include <errno.h>
#include <seccomp.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define EXIT_SKIP 77

int main(int argc, char **argv)
{
    scmp_filter_ctx filter = seccomp_init(SCMP_ACT_ALLOW);
    int first = 1;

    if (!filter || seccomp_rule_add(filter, SCMP_ACT_ERRNO(EPERM), SCMP_SYS(userfaultfd), 0) < 0 ||
        seccomp_load(filter) < 0) {
        puts("skipped: this kernel takes no seccomp filter");
        return EXIT_SKIP;
    }
    while (first < argc && argv[first][0] != '/' && strchr(argv[first], '='))
        putenv(argv[first++]);
    if (first == argc) {
        fputs("usage: no-userfaultfd [NAME=VALUE]... PROGRAM [ARGUMENT]...\n", stderr);
        return EXIT_FAILURE;
    }
    execvp(argv[first], argv + first);
    perror(argv[first]);
    return EXIT_FAILURE;
}
