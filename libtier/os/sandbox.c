#include "os/sandbox.h"

#include <linux/futex.h>
#include <linux/seccomp.h>
#include <linux/userfaultfd.h>
#include <sched.h>
#include <signal.h>
#include <stdatomic.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/mman.h>

#include "arch/cpu.h"
#include "os/mem.h"
#include "os/sys.h"

#define READ_WRITE (PROT_READ | PROT_WRITE)

/* Stands for a descriptor of ours, in filters that allow some calls on standard streams only. */
#define OUR_FD 1000

struct sandbox_filter {
    struct sandbox_filter *next;
    atomic_bool revoked;
    unsigned count;
    struct sock_filter steps[];
};

struct system_call {
    long number;
    long args[6];
};

/* The calls of the table in docs/failures.md, and those in which our threads sleep. */
static const struct system_call vital_calls[] = {
    {SYS_EPOLL_WAIT, {OUR_FD}},
    {SYS_futex, {0, FUTEX_WAIT_PRIVATE}},
    {SYS_futex, {0, FUTEX_WAKE_PRIVATE}},
    {SYS_getpid, {0}},
    {SYS_gettid, {0}},
    {SYS_ioctl, {OUR_FD, UFFDIO_COPY}},
    {SYS_ioctl, {OUR_FD, UFFDIO_UNREGISTER}},
    {SYS_ioctl, {OUR_FD, UFFDIO_WAKE}},
    {SYS_ioctl, {OUR_FD, UFFDIO_WRITEPROTECT}},
    {SYS_ioctl, {OUR_FD, UFFDIO_ZEROPAGE}},
    {SYS_madvise, {0, 0, MADV_DONTNEED}},
    {SYS_mmap, {0, 0, READ_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1}},
    {SYS_mprotect, {0, 0, READ_WRITE}},
    {SYS_mprotect, {0, 0, PROT_READ}},
    {SYS_mremap, {0, 0, 0, MREMAP_MAYMOVE | MREMAP_FIXED}},
    {SYS_nanosleep, {0}},
    {SYS_POLL, {0}},
    {SYS_pread64, {OUR_FD}},
    {SYS_read, {OUR_FD}},
    {SYS_rt_sigprocmask, {SIG_SETMASK}},
    {SYS_rt_sigreturn, {0}},
};

static struct sandbox_filter *_Atomic filters;

struct sandbox_filter *sandbox_copy(const struct sock_filter *steps, unsigned count)
{
    static const struct sock_filter strict[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_write, 0, 1),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_KILL_THREAD),
    };
    size_t bytes = steps ? count * sizeof(*steps) : sizeof(strict);
    struct sandbox_filter *filter = mem_alloc(sizeof(*filter) + bytes);

    if (filter) {
        filter->count = (unsigned)(bytes / sizeof(*steps));
        memcpy(filter->steps, steps ? steps : strict, bytes);
    }
    return filter;
}

static uint32_t calculate(unsigned operation, uint32_t a, uint32_t b)
{
    switch (operation) {
    case BPF_ADD:
        return a + b;
    case BPF_SUB:
        return a - b;
    case BPF_MUL:
        return a * b;
    case BPF_DIV:
        return b ? a / b : 0;
    case BPF_OR:
        return a | b;
    case BPF_AND:
        return a & b;
    case BPF_XOR:
        return a ^ b;
    case BPF_LSH:
        return a << b % 32;
    case BPF_RSH:
        return a >> b % 32;
    default:
        return -a;
    }
}

static bool compare(unsigned operation, uint32_t a, uint32_t b)
{
    return operation == BPF_JEQ   ? a == b
           : operation == BPF_JGT ? a > b
           : operation == BPF_JGE ? a >= b
                                  : (a & b) != 0;
}

static uint32_t load(struct sock_filter step, const struct seccomp_data *data,
                     const uint32_t *memory)
{
    uint32_t word = BPF_MODE(step.code) == BPF_LEN ? sizeof(*data) : step.k;

    if (BPF_MODE(step.code) == BPF_ABS && step.k <= sizeof(*data) - sizeof(word))
        memcpy(&word, (const char *)data + step.k, sizeof(word));
    return BPF_MODE(step.code) == BPF_MEM ? memory[step.k % BPF_MEMWORDS] : word;
}

/* Runs classic BPF. The kernel has not checked the filter yet, so nothing in it is trusted. */
static uint32_t action_for(const struct sandbox_filter *filter, long number, const long args[6])
{
    struct seccomp_data data = {.nr = (int)number, .arch = CPU_AUDIT_ARCH};
    uint32_t a = 0, x = 0, memory[BPF_MEMWORDS] = {0};

    memcpy(data.args, args, sizeof(data.args));
    for (uint64_t at = 0; at < filter->count; at++) {
        struct sock_filter step = filter->steps[at];
        uint32_t operand = BPF_SRC(step.code) == BPF_X ? x : step.k;
        unsigned class = BPF_CLASS(step.code);

        if (class == BPF_RET)
            return (BPF_RVAL(step.code) == BPF_A ? a : step.k) & SECCOMP_RET_ACTION_FULL;
        if (class == BPF_LD || class == BPF_LDX)
            *(class == BPF_LD ? &a : &x) = load(step, &data, memory);
        else if (class == BPF_ST || class == BPF_STX)
            memory[step.k % BPF_MEMWORDS] = class == BPF_ST ? a : x;
        else if (class == BPF_ALU)
            a = calculate(BPF_OP(step.code), a, operand);
        else if (class == BPF_JMP && BPF_OP(step.code) == BPF_JA)
            at += step.k;
        else if (class == BPF_JMP)
            at += compare(BPF_OP(step.code), a, operand) ? step.jt : step.jf;
        else if (BPF_MISCOP(step.code) == BPF_TAX)
            x = a;
        else
            a = x;
    }
    return SECCOMP_RET_ALLOW; /* the kernel refuses a filter that can run off its end */
}

bool sandbox_prevents_tiering(const struct sandbox_filter *filter)
{
    for (size_t at = 0; at < ARRAY_SIZE(vital_calls); at++) {
        uint32_t action = action_for(filter, vital_calls[at].number, vital_calls[at].args);

        if (action != SECCOMP_RET_ALLOW && action != SECCOMP_RET_LOG)
            return true;
    }
    return false;
}

void sandbox_add(struct sandbox_filter *filter)
{
    filter->next = filters;
    while (!atomic_compare_exchange_weak(&filters, &filter->next, filter))
        ;
}

void sandbox_revoke(struct sandbox_filter *filter)
{
    filter->revoked = true;
}

bool sandbox_kills(long number, const long args[6])
{
    for (const struct sandbox_filter *filter = filters; filter; filter = filter->next) {
        uint32_t action = filter->revoked ? SECCOMP_RET_ALLOW : action_for(filter, number, args);

        if (action == SECCOMP_RET_KILL_PROCESS || action == SECCOMP_RET_KILL_THREAD ||
            action == SECCOMP_RET_TRAP)
            return true;
    }
    return false;
}

bool sandbox_kills_new_threads(void)
{
    static const struct system_call calls[] = {
        {SYS_clone3, {0}},
        {SYS_clone,
         {CLONE_VM | CLONE_FS | CLONE_FILES | CLONE_SIGHAND | CLONE_THREAD | CLONE_SYSVSEM |
          CLONE_SETTLS | CLONE_PARENT_SETTID | CLONE_CHILD_CLEARTID}},
        {SYS_rseq, {0}},
        {SYS_set_robust_list, {0}},
    };

    for (size_t at = 0; at < ARRAY_SIZE(calls); at++)
        if (sandbox_kills(calls[at].number, calls[at].args))
            return true;
    return false;
}
