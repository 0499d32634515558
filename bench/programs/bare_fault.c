/*
 * The least that a fault can cost: catch the access, supply a frame, copy a page in. No libtier.
 *
 *     bare-fault sigsegv|sigbus|uffd|uffd-single MIB [touch PAGES | latency]...
 *
 * `uffd` pins a handler thread to each core. `uffd-single` has one, which is not pinned.
 */
#include <err.h>
#include <errno.h>
#include <fcntl.h>
#include <linux/userfaultfd.h>
#include <pthread.h>
#include <signal.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "common.h"

#define FILL_BYTE 0x5a

static char *memory, *source;
static size_t page_count, touched;
static int uffd;

static uintptr_t page_of(uintptr_t address)
{
    return address & ~(page_bytes() - 1);
}

static void serve_sigsegv(int number, siginfo_t *info, void *context)
{
    void *page = (void *)page_of((uintptr_t)info->si_addr);

    (void)context;
    if (mprotect(page, page_bytes(), PROT_READ | PROT_WRITE))
        signal(number, SIG_DFL);
    else
        memcpy(page, source, page_bytes());
}

static int fill_hole(uintptr_t address)
{
    struct uffdio_copy copy = {
        .dst = page_of(address), .src = (uintptr_t)source, .len = page_bytes()};

    return ioctl(uffd, UFFDIO_COPY, &copy);
}

static void serve_sigbus(int number, siginfo_t *info, void *context)
{
    (void)context;
    if (fill_hole((uintptr_t)info->si_addr))
        signal(number, SIG_DFL);
}

static void *serve_uffd(void *unused)
{
    struct uffd_msg message;

    (void)unused;
    while (read(uffd, &message, sizeof(message)) == sizeof(message)) {
        /* SIGSTOP makes a waiting thread take its fault a second time. */
        if (fill_hole(message.arg.pagefault.address) && errno != EEXIST)
            break;
    }
    err(1, "cannot serve a fault");
}

static void start_handler(const cpu_set_t *cpus)
{
    pthread_t thread;

    if (pthread_create(&thread, NULL, serve_uffd, NULL) ||
        pthread_setaffinity_np(thread, sizeof(*cpus), cpus))
        errx(1, "cannot start a handler thread");
}

static void register_memory(uint64_t features)
{
    struct uffdio_api api = {.api = UFFD_API, .features = features};
    struct uffdio_register range = {
        .range = {(uintptr_t)memory, page_count * page_bytes()},
        .mode = UFFDIO_REGISTER_MODE_MISSING,
    };

    uffd = (int)syscall(SYS_userfaultfd, O_CLOEXEC | UFFD_USER_MODE_ONLY);
    if (uffd < 0 || ioctl(uffd, UFFDIO_API, &api) || ioctl(uffd, UFFDIO_REGISTER, &range))
        err(1, "userfaultfd");
}

static void start_sigbus(void)
{
    struct sigaction action = {.sa_sigaction = serve_sigbus, .sa_flags = SA_SIGINFO};

    register_memory(UFFD_FEATURE_SIGBUS);
    if (sigaction(SIGBUS, &action, NULL))
        err(1, "sigaction");
}

static void start_uffd(bool on_each_core)
{
    cpu_set_t allowed, one;

    register_memory(0);
    if (sched_getaffinity(0, sizeof(allowed), &allowed))
        err(1, "sched_getaffinity");
    if (!on_each_core) {
        start_handler(&allowed);
        return;
    }
    for (int cpu = 0; cpu < CPU_SETSIZE; cpu++) {
        CPU_ZERO(&one);
        CPU_SET(cpu, &one);
        if (CPU_ISSET(cpu, &allowed))
            start_handler(&one);
    }
}

static void start_sigsegv(void)
{
    struct sigaction action = {.sa_sigaction = serve_sigsegv, .sa_flags = SA_SIGINFO};

    /* Written once first, as evicted memory was: the pieces then share one anon_vma. */
    *memory = 1;
    if (sigaction(SIGSEGV, &action, NULL) || madvise(memory, page_bytes(), MADV_DONTNEED) ||
        mprotect(memory, page_count * page_bytes(), PROT_NONE))
        err(1, "cannot hide the memory");
}

static void touch(char **arguments)
{
    uint64_t wanted = parse_count(arguments[0]), start_ns = now_ns();

    if (wanted > page_count - touched)
        errx(2, "too few pages are left");
    for (uint64_t i = 0; i < wanted; i++) {
        const volatile char *address = memory + scatter(touched++, page_count) * page_bytes();
        uint64_t before_ns = now_ns();

        if (*address != FILL_BYTE)
            errx(1, "a page came back wrong");
        latency_add(now_ns() - before_ns);
    }
    report_work(wanted, start_ns);
}

int main(int argc, char **argv)
{
    static const struct command commands[] = {
        {"touch", 1, touch}, {"latency", 0, latency_report}, {0}};

    if (argc < 3)
        errx(2, "usage: bare-fault sigsegv|sigbus|uffd|uffd-single MIB [COMMAND]...");
    page_count = parse_count(argv[2]) * MIB / page_bytes();
    memory = map_anonymous(page_count * page_bytes());
    madvise(memory, page_count * page_bytes(), MADV_NOHUGEPAGE);
    source = memset(map_anonymous(page_bytes()), FILL_BYTE, page_bytes());

    if (!strcmp(argv[1], "sigsegv") || !strcmp(argv[1], "mprotect"))
        start_sigsegv();
    else if (!strcmp(argv[1], "sigbus"))
        start_sigbus();
    else if (!strcmp(argv[1], "uffd") || !strcmp(argv[1], "uffd-single"))
        start_uffd(!strcmp(argv[1], "uffd"));
    else
        errx(2, "unknown mechanism \"%s\"", argv[1]);
    run_commands(commands, argv + 3);
    return 0;
}
