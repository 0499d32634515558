/*
 * usage: peak FILE LIBRARY PROGRAM [ARG]...
 *
 * Runs PROGRAM with LIBRARY preloaded, and writes its wait status and its peak RSS in KiB to FILE.
 * A script cannot measure that itself: a child's peak starts from its parent's.
 */
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <unistd.h>

int main(int argc, char **argv)
{
    FILE *file = argc > 3 ? fopen(argv[1], "we") : NULL;
    struct rusage usage;
    int status;
    pid_t child;

    if (!file)
        return EXIT_FAILURE;
    child = fork();
    if (child == 0) {
        prctl(PR_SET_PDEATHSIG, SIGKILL);
        setenv("LD_PRELOAD", argv[2], 1);
        execvp(argv[3], argv + 3);
        _exit(127);
    }
    if (wait4(child, &status, 0, &usage) == child)
        fprintf(file, "%d %ld\n", status, usage.ru_maxrss);
    return fclose(file) == 0 ? EXIT_SUCCESS : EXIT_FAILURE;
}
