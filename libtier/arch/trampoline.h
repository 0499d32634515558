/*
 * A function that saves its caller's registers, or takes arguments on the stack, must find no frame
 * of ours there. Its wrapper calls before_NAME() with the arguments, then jumps to the result.
 */
#pragma once

/* For the assembly below only: it does not follow the C calling convention. */
void prepare_and_jump(void);

#define WRAP_BEFORE(name, ...)                                                                     \
    __asm__(".pushsection .text\n"                                                                 \
            ".globl " #name "\n"                                                                   \
            ".type " #name ", @function\n" #name ":\n"                                             \
            "  endbr64\n"                                                                          \
            "  lea before_" #name "(%rip), %r11\n"                                                 \
            "  jmp prepare_and_jump\n"                                                             \
            ".size " #name ", . - " #name "\n"                                                     \
            ".popsection\n");                                                                      \
    __attribute__((used)) static void *before_##name(__VA_ARGS__)
