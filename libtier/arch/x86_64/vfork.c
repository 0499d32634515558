/* The wrapper of vfork. It calls before_vfork() and after_vfork() of interpose/process.c. */
#include <sys/syscall.h>

_Static_assert(SYS_vfork == 58, "the number below");

/* The child overwrites the return address on the stack, so that waits in a register. */
__asm__(".pushsection .text\n"
        ".globl vfork\n"
        ".type vfork, @function\n"
        "vfork:\n"
        ".cfi_startproc\n"
        "  endbr64\n"
        "  push %rax\n"
        ".cfi_adjust_cfa_offset 8\n"
        "  call before_vfork\n"
        "  pop %rax\n"
        "  pop %rdi\n"
        ".cfi_adjust_cfa_offset -16\n"
        ".cfi_register %rip, %rdi\n"
        "  mov $58, %eax\n"
        "  syscall\n"
        "  push %rdi\n"
        ".cfi_adjust_cfa_offset 8\n"
        ".cfi_restore %rip\n"
        "  mov %rax, %rdi\n"
        "  jmp after_vfork\n"
        ".cfi_endproc\n"
        ".size vfork, . - vfork\n"
        ".globl __vfork\n"
        ".set __vfork, vfork\n"
        ".popsection\n");
