"""Each system call that the kernel's headers or libseccomp know has been classed by someone.

A call that takes buffers has its shape in calls.def. All others are listed here.
"""

import ctypes
import re
import subprocess
import sys
import unittest
from pathlib import Path

WRAPPERS = Path(__file__).resolve().parents[2] / "libtier/interpose"

# They change mappings, or copy them. syscall() must hand each to code of ours.
MAPPINGS = """clone clone3 fork madvise mlock mlock2 mlockall mmap mprotect mremap mseal munlock
    munlockall munmap pkey_mprotect process_madvise shmat"""

# They act on signals, descriptors, credentials or namespaces. syscall() must hand them on too.
STATE = """close close_range dup dup2 dup3 fcntl io_uring_register io_uring_setup listen
    rt_sigaction rt_sigpending rt_sigprocmask rt_sigtimedwait setgid setns setregid setresgid
    setresuid setreuid setuid sigaltstack unshare"""

# They touch no more than a page from each pointer, which is what syscall() holds by default.
SMALL_BUFFERS = """cachestat faccessat2 fchmodat2 file_getattr file_setattr futex_requeue futex_wait
    futex_wake get_robust_list get_thread_area io_cancel io_setup kcmp landlock_add_rule
    landlock_create_ruleset lsm_list_modules migrate_pages mq_getsetattr mq_notify open_tree_attr
    openat2 perf_event_open quotactl_fd removexattrat request_key rt_sigqueueinfo rt_tgsigqueueinfo
    sched_getattr set_mempolicy set_thread_area signalfd4 sysfs timer_create waitid"""

# They touch no memory that can be managed. io_uring is dealt with when a ring is set up, vfork by
# its function, and shmdt and remap_file_pages act on shared memory only.
HARMLESS = """alarm epoll_create epoll_create1 eventfd eventfd2 exit exit_group fadvise64 fallocate
    fanotify_init fchdir fchmod fchown fdatasync flock fsmount fsync ftruncate getegid geteuid
    getgid getpgid getpgrp getpid getppid getpriority getsid gettid getuid inotify_init
    inotify_init1 inotify_rm_watch io_destroy io_uring_enter ioperm iopl ioprio_get ioprio_set kill
    landlock_restrict_self lseek map_shadow_stack membarrier memfd_secret msgget pause personality
    pidfd_getfd pidfd_open pkey_alloc pkey_free process_mrelease readahead reboot remap_file_pages
    restart_syscall rseq_slice_yield rt_sigreturn sched_get_priority_max sched_get_priority_min
    sched_getscheduler sched_yield semget set_mempolicy_home_node setfsgid setfsuid setpgid
    setpriority setsid shmdt shmget shutdown socket sync sync_file_range syncfs tee tgkill
    timer_delete timer_getoverrun timerfd_create tkill umask uprobe uretprobe userfaultfd vfork
    vhangup"""

# Linux has dropped them, or never had them. kexec's two replace the kernel itself.
UNSUPPORTED = """_sysctl afs_syscall create_module epoll_ctl_old epoll_wait_old get_kernel_syms
    getpmsg kexec_file_load kexec_load lookup_dcookie nfsservctl putpmsg query_module security
    tuxcall uselib ustat vserver"""

# libc's function of that name is something else, or touches no page of the range that it is given.
NEED_NO_WRAPPER = {"syslog", "msync"}


def known_calls():
    macros = subprocess.run(["cc", "-E", "-dM", "-include", "asm/unistd.h", "-xc", "/dev/null"],
                            capture_output=True, text=True, check=True).stdout
    resolve = ctypes.CDLL("libseccomp.so.2").seccomp_syscall_resolve_num_arch
    resolve.restype = ctypes.c_char_p
    return (set(re.findall(r"^#define __NR_(\w+) \d+$", macros, re.M)) - {"syscalls"}
            | {name.decode() for number in range(1024) if (name := resolve(0, number))})


def exported(library):
    lines = subprocess.run(["nm", "-D", "--defined-only", library], capture_output=True, text=True,
                           check=True).stdout.splitlines()
    return {line.split()[-1].partition("@")[0] for line in lines}


class SystemCalls(unittest.TestCase):
    shaped = set(re.findall(r"^(?:\w+_)?(?:BOTH|KERNEL)\((\w+)",
                            (WRAPPERS / "calls.def").read_text(), re.M))

    def test_each_has_a_class(self):
        listed = " ".join([MAPPINGS, STATE, SMALL_BUFFERS, HARMLESS, UNSUPPORTED]).split()
        self.assertEqual(len(listed), len(set(listed)))
        self.assertGreater(len(known_calls()), 250)
        self.assertEqual(known_calls() - set(listed) - self.shaped, set())

    def test_syscall_hands_on_those_that_change_something(self):
        source = "".join(path.read_text() for path in WRAPPERS.glob("*.c"))
        handled = set(re.findall(r"(?:case|number [!=]=) SYS_(\w+)", source))
        self.assertEqual(set((MAPPINGS + " " + STATE).split()) - handled, set())

    def test_their_functions_in_libc_are_wrapped(self):
        libc = subprocess.run(["cc", "-print-file-name=libc.so.6"], capture_output=True, text=True,
                              check=True).stdout.strip()
        needed = set(" ".join([MAPPINGS, STATE, SMALL_BUFFERS]).split()) | self.shaped
        self.assertEqual(needed & exported(libc) - exported(sys.argv[1]) - NEED_NO_WRAPPER, set())


if __name__ == "__main__":
    unittest.main(argv=sys.argv[:1], verbosity=2)
