#include "engine/hazards.h"

#include <fcntl.h>
#include <linux/magic.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/statfs.h>

#include "engine/engine.h"
#include "engine/userfault.h"
#include "os/log.h"
#include "os/sys.h"
#include "os/thread.h"

/* Newer than the headers of Debian 12. */
#define ADVICE_COLLAPSE 25
#define PRCTL_GET_MEMORY_MERGE 68

/* How long an answer from /proc or /sys is believed. */
#define ANSWER_LIFE_NS (100 * NS_PER_MS)

static atomic_uint noted;

/* An answer that is too costly to fetch for each batch. */
struct answer {
    _Atomic uint64_t until_ns;
    atomic_bool value;
};

static bool recent(struct answer *answer, bool (*ask)(void))
{
    uint64_t now_ns = sys_now_ns();

    if (now_ns >= answer->until_ns) {
        answer->value = ask();
        answer->until_ns = now_ns + ANSWER_LIFE_NS;
    }
    return answer->value;
}

void hazards_found(unsigned hazards)
{
    noted |= hazards;
}

static long note_guarded(const struct call *call)
{
    map_lock();
    world_stop_movers();
    world_stop_faults();
    hazards_found((unsigned)call->arg[0]);
    world_resume();
    map_unlock();
    return 0;
}

void hazards_note(unsigned hazards)
{
    if (!(hazards & ~noted))
        return;
    /* A fork handler runs with the world stopped already. */
    if (!engine || thread_inside || world_stopper() == sys_certain(SYS_gettid))
        hazards_found(hazards);
    else
        guard_call(note_guarded, (struct call){.arg = {hazards}});
}

void hazards_note_advice(int advice)
{
    if (advice == MADV_MERGEABLE)
        hazards_note(HAZARD_MERGING);
    /* This only matters together with a pin, and noting that one does the waiting. */
    if (advice == MADV_HUGEPAGE || advice == ADVICE_COLLAPSE)
        hazards_found(HAZARD_HUGE_PAGES);
}

/*
 * UFFDIO_MOVE refuses a frame that is pinned, but not one to which I/O holds a plain reference, as
 * direct I/O on NFS and FUSE does. These file systems pin, or have no direct I/O.
 */
static bool type_is_safe(const char *type)
{
    static const char *const safe[] = {
        "autofs",  "binfmt_misc", "bpf",        "btrfs",     "cgroup",    "cgroup2", "configfs",
        "debugfs", "devpts",      "devtmpfs",   "efivarfs",  "erofs",     "exfat",   "ext2",
        "ext3",    "ext4",        "f2fs",       "fusectl",   "hugetlbfs", "iso9660", "mqueue",
        "nfsd",    "nsfs",        "overlay",    "proc",      "pstore",    "ramfs",   "resctrl",
        "rootfs",  "rpc_pipefs",  "securityfs", "selinuxfs", "squashfs",  "sysfs",   "tmpfs",
        "tracefs", "vfat",        "xfs",
    };

    for (size_t at = 0; at < ARRAY_SIZE(safe); at++)
        if (strcmp(type, safe[at]) == 0)
            return true;
    return false;
}

/* The type is the third field of each line. */
static bool mounts_are_safe(void)
{
    long fd = sys(SYS_openat, AT_FDCWD, "/proc/self/mounts", O_RDONLY | O_CLOEXEC);
    char text[4 * KIB], type[32];
    unsigned field = 0, length = 0;
    bool safe = fd >= 0;
    long got = 0;

    while (safe && (got = sys(SYS_read, fd, text, sizeof(text))) > 0) {
        for (long at = 0; safe && at < got; at++) {
            if (text[at] == '\n') {
                type[length] = '\0';
                safe = type_is_safe(type);
                field = length = 0;
            } else if (text[at] == ' ') {
                field++;
            } else if (field == 2 && length < sizeof(type) - 1) {
                type[length++] = text[at];
            }
        }
    }
    if (fd >= 0)
        sys_certain(SYS_close, fd);
    return safe && got == 0;
}

bool hazards_file_pins(int fd)
{
    struct statx file;
    struct statfs system;

    /* Network file systems have no device, and would ask their server for fstatfs. */
    if (!userfault_can_move() ||
        sys(SYS_statx, fd, "", AT_EMPTY_PATH | AT_STATX_DONT_SYNC, STATX_TYPE, &file) < 0)
        return false;
    return S_ISBLK(file.stx_mode) ||
           (file.stx_dev_major && sys(SYS_fstatfs, fd, &system) == 0 &&
            (system.f_type == EXT4_SUPER_MAGIC || system.f_type == XFS_SUPER_MAGIC));
}

/* A service manager may have turned KSM on for the whole process, before it started. */
static bool merges_everything(void)
{
    return sys(SYS_prctl, PRCTL_GET_MEMORY_MERGE) > 0;
}

static bool is_merging(void)
{
    static struct answer answer;

    if (!(noted & HAZARD_MERGING) && recent(&answer, merges_everything))
        hazards_found(HAZARD_MERGING);
    return noted & HAZARD_MERGING;
}

static bool kernel_counts_pins(void)
{
    char text[4 * KIB];

    return sys_read_file("/proc/self/status", text, sizeof(text)) > 0 && sys_field(text, "VmPin:");
}

/* Huge pages that are smaller than a chunk have a switch for each size. */
static bool has_small_huge_pages(void)
{
    static const char *const paths[] = {
#define SWITCH(kib) "/sys/kernel/mm/transparent_hugepage/hugepages-" #kib "kB/enabled"
        SWITCH(16), SWITCH(32), SWITCH(64), SWITCH(128), SWITCH(256), SWITCH(512), SWITCH(1024),
    };
    char text[64];

    for (size_t at = 0; at < ARRAY_SIZE(paths); at++)
        if (sys_read_file(paths[at], text, sizeof(text)) > 0 && strstr(text, "[always]"))
            return true;
    return false;
}

/* UFFDIO_MOVE first splits a huge page, and most kernels try that for as long as it is pinned. */
static bool move_may_spin(const struct chunk *chunk)
{
    static struct answer pins, small_huge_pages;
    bool may_be_huge = chunk->wants_huge || tiers.huge_by_default || (noted & HAZARD_HUGE_PAGES);

    if (kernel_has_fix(FIX_MOVE_PINNED_HUGE))
        return false;
    return ((noted & HAZARD_PINS) || recent(&pins, kernel_counts_pins)) &&
           (may_be_huge || recent(&small_huge_pages, has_small_huge_pages));
}

bool hazards_allow(const struct chunk *chunk)
{
    static struct answer mounts;
    const bool by_move = userfault_can_move();

    /* With UFFDIO_MOVE the commit compares, and so finds a write that was not reported. */
    if (!by_move && userfault_is_open() && !kernel_has_fix(FIX_MERGE_PROTECTION) && is_merging()) {
        log_warn_once("the program uses KSM, which may lift write protection on this kernel, so no "
                      "more of it is tiered. See `tier doctor`");
        return false;
    }
    if ((noted & HAZARD_UNSEEN_IO) && !recent(&mounts, mounts_are_safe)) {
        log_warn_once("the program uses io_uring or RDMA, and may reach a network or FUSE file "
                      "system, whose direct I/O libtier cannot see. No more of it is tiered while "
                      "one is mounted");
        return false;
    }
    if (by_move && move_may_spin(chunk)) {
        log_warn_once("the program pins memory, and UFFDIO_MOVE may hang on a pinned huge page on "
                      "this kernel, so memory that may have huge pages is not tiered. See `tier "
                      "doctor`");
        return false;
    }
    return true;
}

/* A chunk with a hole is no huge page, so no pin can make UFFDIO_MOVE spin there. */
bool hazards_are_absent(const struct chunk *chunk)
{
    unsigned harmless = HAZARD_HUGE_PAGES | (userfault_can_move() ? HAZARD_MERGING : 0);

    return !(noted & ~harmless) && (chunk->state_pages[PAGE_STORED] || !userfault_can_move() ||
                                    kernel_has_fix(FIX_MOVE_PINNED_HUGE));
}

/* A device that only reads is given a page without a write fault, and must keep its frame. */
bool hazards_spare_shadows(void)
{
    return !(noted & HAZARD_PINS) && !(userfault_is_open() && is_merging());
}
