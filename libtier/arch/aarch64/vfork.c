/* The wrapper of vfork. It calls before_vfork() and after_vfork() of interpose/process.c. */
#include <sched.h>
#include <signal.h>
#include <sys/syscall.h>

#include "arch/cpu.h"

_Static_assert(SYS_clone == 220 && (CLONE_VM | CLONE_VFORK | SIGCHLD) == 0x4111,
               "the numbers below");

/* During the call the return address is in x30, of which parent and child each have their own. */
__asm__(".pushsection .text\n"
        ".balign 4\n"
        ".globl vfork\n"
        ".type vfork, %function\n"
        "vfork:\n"
        ".cfi_startproc\n" CPU_LANDING_PAD "  stp x29, x30, [sp, -16]!\n"
        ".cfi_def_cfa_offset 16\n"
        ".cfi_offset x29, -16\n"
        ".cfi_offset x30, -8\n"
        "  bl before_vfork\n"
        "  ldp x29, x30, [sp], 16\n"
        ".cfi_def_cfa_offset 0\n"
        ".cfi_restore x29\n"
        ".cfi_restore x30\n"
        "  mov x0, 0x4111\n"
        "  mov x1, 0\n"
        "  mov x8, 220\n"
        "  svc 0\n"
        "  b after_vfork\n"
        ".cfi_endproc\n"
        ".size vfork, . - vfork\n"
        ".globl __vfork\n"
        ".set __vfork, vfork\n"
        ".popsection\n");
