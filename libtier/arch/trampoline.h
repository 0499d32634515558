/*
 * A function that saves its caller's registers, or takes arguments on the stack, must find no frame
 * of ours there. Its wrapper calls before_NAME() with the arguments, then jumps to the result.
 */
#pragma once

#include "arch/cpu.h"

/* For the assembly below only: it does not follow the C calling convention. */
void prepare_and_jump(void);

#ifdef __x86_64__
#define CALL_AND_JUMP(function)                                                                    \
    "  endbr64\n"                                                                                  \
    "  lea " function "(%rip), %r11\n"                                                             \
    "  jmp prepare_and_jump\n"
#else
#define CALL_AND_JUMP(function)                                                                    \
    CPU_LANDING_PAD "  adr x9, " function "\n"                                                     \
                    "  b prepare_and_jump\n"
#endif

#define WRAP_BEFORE(name, ...)                                                                     \
    __asm__(".pushsection .text\n"                                                                 \
            ".balign 4\n"                                                                          \
            ".globl " #name "\n"                                                                   \
            ".type " #name ", %function\n" #name                                                   \
            ":\n" CALL_AND_JUMP("before_" #name) ".size " #name ", . - " #name "\n"                \
                                                 ".popsection\n");                                 \
    __attribute__((used)) static void *before_##name(__VA_ARGS__)
