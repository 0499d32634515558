/*
 * Preloaded into programs that take turns under SIGSTOP, so that their monotonic clock stops with
 * them. Otherwise libtier would count its partners' turns as idle time of its own program: pages
 * would seem colder than they are, and the slowdown budget would grow with the number of partners.
 *
 * BENCH_PAUSED names a file that holds the nanoseconds spent stopped. It changes only while the
 * program is stopped.
 */
#include <dlfcn.h>
#include <elf.h>
#include <err.h>
#include <fcntl.h>
#include <stdatomic.h>
#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>
#include <sys/auxv.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

#define NS_PER_S 1000000000

static int (*real_clock_gettime)(clockid_t clock, struct timespec *time);
static _Atomic int64_t *paused_ns;

__attribute__((constructor)) static void start(void)
{
    const char *path = getenv("BENCH_PAUSED");
    int fd = path ? open(path, O_RDONLY | O_CLOEXEC) : -1;

    paused_ns = mmap(NULL, sizeof(*paused_ns), PROT_READ, MAP_SHARED, fd, 0);
    if (paused_ns == MAP_FAILED)
        err(1, "cannot map the file named by BENCH_PAUSED");
    close(fd);
    real_clock_gettime = dlsym(RTLD_NEXT, "clock_gettime");
}

int clock_gettime(clockid_t clock, struct timespec *time)
{
    int64_t offset_ns, ns;

    if (!real_clock_gettime)
        return (int)syscall(SYS_clock_gettime, clock, time);
    if (clock != CLOCK_MONOTONIC)
        return real_clock_gettime(clock, time);
    do {
        offset_ns = atomic_load(paused_ns);
        real_clock_gettime(clock, time);
    } while (offset_ns != atomic_load(paused_ns));
    ns = time->tv_sec * NS_PER_S + time->tv_nsec - offset_ns;
    *time = (struct timespec){ns / NS_PER_S, ns % NS_PER_S};
    return 0;
}

#ifdef __x86_64__
#define CLOCK_NAME "__vdso_clock_gettime"
#else
#define CLOCK_NAME "__kernel_clock_gettime"
#endif

/*
 * libtier looks its clock up in the vDSO, where a library that fakes the time cannot reach it. So
 * it is shown an image whose one symbol is the function above.
 */
static const struct image {
    Elf64_Ehdr header;
    Elf64_Shdr names_section, symbols_section;
    Elf64_Sym symbol;
    char names[sizeof(CLOCK_NAME)];
} image_template = {
    .header = {.e_shoff = offsetof(struct image, names_section), .e_shnum = 2},
    .names_section = {.sh_type = SHT_STRTAB, .sh_offset = offsetof(struct image, names)},
    .symbols_section = {.sh_type = SHT_DYNSYM,
                        .sh_offset = offsetof(struct image, symbol),
                        .sh_size = sizeof(Elf64_Sym)},
    .names = CLOCK_NAME,
};

unsigned long real_getauxval(unsigned long type) __asm__("__getauxval");

unsigned long getauxval(unsigned long type)
{
    static struct image image;

    if (type != AT_SYSINFO_EHDR)
        return real_getauxval(type);
    image = image_template;
    image.symbol.st_value =
        (uintptr_t)clock_gettime - (uintptr_t)&image - offsetof(struct image, names);
    return (uintptr_t)&image;
}
