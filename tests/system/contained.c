/*
 * contained default|userfaultfd TIER_DIRECTORY SERVER_DIRECTORY PROGRAM [ARGUMENT]...
 *
 * Runs a program as a confined pod would: as PID 1 and as nobody, with no capability, a read-only
 * root, and a filter that denies what the runtimes' default profiles deny of libtier's calls.
 * `userfaultfd` adds the rule of examples/container/userfaultfd.json. The two directories appear as
 * /mnt/tier and /mnt/server. Only the working directory can be written to.
 */
#include <err.h>
#include <errno.h>
#include <grp.h>
#include <linux/userfaultfd.h>
#include <sched.h>
#include <seccomp.h>
#include <signal.h>
#include <stdbool.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mount.h>
#include <sys/prctl.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#define EXIT_SKIP 77
#define NOBODY 65534

#define must(call) ((call) < 0 ? err(EXIT_FAILURE, #call) : (void)0)

static void show(const char *directory, const char *at)
{
    must(mkdir(at, 0755));
    must(mount(directory, at, NULL, MS_BIND, NULL));
}

static void make_root(const char *tier, const char *server)
{
    must(mount(NULL, "/", NULL, MS_REC | MS_PRIVATE, NULL));
    must(mount("tmpfs", "/mnt", "tmpfs", 0, "mode=755"));
    show(".", "/mnt/data");
    show(tier, "/mnt/tier");
    show(server, "/mnt/server");
    must(mount("proc", "/proc", "proc", 0, NULL));
    must(mount(NULL, "/", NULL, MS_REMOUNT | MS_BIND | MS_RDONLY, NULL));
    must(chdir("/mnt/data"));
}

static void filter(bool with_userfaultfd)
{
    static const char *const denied[] = {"move_pages",    "mbind",           "set_mempolicy",
                                         "get_mempolicy", "process_madvise", "process_vm_readv",
                                         "unshare",       "setns",           "io_uring_setup"};
    scmp_filter_ctx rules = seccomp_init(SCMP_ACT_ALLOW);

    for (size_t at = 0; at < sizeof(denied) / sizeof(*denied); at++)
        must(seccomp_rule_add(rules, SCMP_ACT_ERRNO(EPERM),
                              seccomp_syscall_resolve_name(denied[at]), 0));
    must(seccomp_rule_add(rules, SCMP_ACT_ERRNO(ENOSYS), SCMP_SYS(clone3), 0));
    must(seccomp_rule_add(rules, SCMP_ACT_ERRNO(EPERM), SCMP_SYS(userfaultfd), with_userfaultfd,
                          SCMP_A0(SCMP_CMP_MASKED_EQ, UFFD_USER_MODE_ONLY, 0)));
    must(seccomp_load(rules));
}

int main(int argc, char **argv)
{
    int status = 0;
    pid_t child;

    if (argc < 5)
        errx(EXIT_FAILURE, "too few arguments");
    if (unshare(CLONE_NEWNS | CLONE_NEWPID) < 0)
        err(EXIT_SKIP, "cannot make namespaces");
    must(child = fork());
    if (child == 0) {
        make_root(argv[2], argv[3]);
        must(setgroups(0, NULL));
        must(setresgid(NOBODY, NOBODY, NOBODY));
        must(setresuid(NOBODY, NOBODY, NOBODY));
        must(prctl(PR_SET_PDEATHSIG, SIGKILL));
        filter(strcmp(argv[1], "userfaultfd") == 0);
        execv(argv[4], argv + 4);
        err(EXIT_FAILURE, "%s", argv[4]);
    }
    must(waitpid(child, &status, 0));
    return WIFEXITED(status) ? WEXITSTATUS(status) : 128 + WTERMSIG(status);
}
