/* tier doctor: what a program started from here would get, and how to get more. */
#include <errno.h>
#include <linux/mempolicy.h>
#include <stdlib.h>
#include <string.h>
#include <sys/utsname.h>
#include <unistd.h>

#include "cli/cli.h"
#include "cli/preload.h"
#include "cli/process.h"
#include "engine/probe.h"
#include "os/sys.h"
#include "settings/settings.h"

#define UFFD_DEVICE "/dev/userfaultfd"

static void print_feature(const char *name, bool present, int error, const char *use)
{
    printf("  %-28s%-5s%s", name, present ? "yes" : "no", use);
    printf(error ? " (%s)\n" : "\n", sys_error_text(error));
}

static void print_nodes(const struct topology *topology, const struct settings *settings)
{
    printf("\nNodes\n");
    for (int node = 0; node < MAX_NODES; node++) {
        uint64_t bit = UINT64_C(1) << node;
        uint64_t available_bytes;
        uint64_t total_bytes;

        if (!(topology->nodes & bit))
            continue;
        printf("  node %d: %s (%s)", node, topology_fast_nodes(topology) & bit ? "fast" : "slow",
               topology->cpu_nodes & bit ? "CPUs" : "no CPUs");
        if (nodes_capacity(bit, &available_bytes, &total_bytes) == 0)
            printf(", %s, %s available", figure_bytes(total_bytes).text,
                   figure_bytes(available_bytes).text);
        if (!(topology->cpu_nodes & bit))
            printf(", distance %u", topology_distance(topology, node));
        putchar('\n');
    }
    printf("  tiers:  ");
    for (unsigned i = 0; i < settings->tier_count; i++)
        printf("%s%s", i ? "," : "", settings->tiers[i].name);
    putchar('\n');
}

/* Both calls do nothing with these arguments, if they are allowed. */
static int placement_error(void)
{
    long error = sys(SYS_mbind, 0, 0, MPOL_DEFAULT, NULL, 0, 0);

    return (int)(error ? error : sys(SYS_move_pages, 0, 0, NULL, NULL, NULL, 0));
}

static bool has_accessed_bits(void)
{
    return access("/proc/self/clear_refs", W_OK) == 0;
}

static void print_features(const struct probe *probe)
{
    int placement = placement_error();

    printf("\nKernel features\n");
    print_feature("userfaultfd, all faults", !probe->uffd_error, probe->uffd_error,
                  "the uffd engine");
    print_feature("userfaultfd, user faults", !probe->uffd_user_error, probe->uffd_user_error,
                  "the sigbus mechanism");
    print_feature("userfaultfd write-protect", probe->uffd_write_protect, 0, "detecting writes");
    print_feature("a sound UFFDIO_MOVE", probe->uffd_move, 0, "moves without a copy");
    print_feature("writes to /proc/self/mem", !probe->mem_error, probe->mem_error,
                  "filling protected pages");
    print_feature("guard regions", probe->guards, 0, "sigsegv without mappings");
    print_feature("accessed bits", has_accessed_bits(), 0, "tracking without faults");
    print_feature("mbind and move_pages", !placement, placement, "placement on nodes");
}

static bool move_refuses_pinned_huge(const struct probe *probe)
{
    return probe->uffd_move && kernel_has_fix(FIX_MOVE_PINNED_HUGE);
}

/* With UFFDIO_MOVE a commit compares, and does not depend on the protection. */
static bool merging_is_safe(const struct probe *probe)
{
    return probe->uffd_move || !probe->uffd_write_protect || kernel_has_fix(FIX_MERGE_PROTECTION);
}

static void print_faults(const struct probe *probe)
{
    if (!probe->uffd_write_protect || move_refuses_pinned_huge(probe))
        return;
    printf("\nWhat this kernel's release number does not rule out\n");
    if (!kernel_has_fix(FIX_MOVE_SWAP_CACHE))
        printf("  UFFDIO_MOVE is missing before Linux 6.8, and may mix up pages in swap before\n"
               "  6.12.37 and 6.16. It is not used, so io_uring and RDMA stop tiering.\n");
    else
        printf("  UFFDIO_MOVE may hang on a pinned huge page; 6.12.118 and 7.3 have the fix. In a "
               "program "
               "that\n  pins memory, as io_uring and RDMA do, huge pages are not tiered.\n");
    if (!merging_is_safe(probe))
        printf("  KSM may lift write protection; 6.1.194 has the fix. A program that uses KSM is "
               "not\n  tiered.\n");
}

static bool is_under_seccomp(void)
{
    char status[64 * KIB];

    sys_read_file("/proc/self/status", status, sizeof(status));
    return *process_field(status, "Seccomp") == '2';
}

static void print_uffd_remedies(const struct probe *probe)
{
    if (!probe->uffd_error) {
        printf("  This kernel's userfaultfd cannot write-protect. Linux 5.7 and later can.\n");
    } else if (probe->uffd_user_error && is_under_seccomp()) {
        printf("  A seccomp filter denies userfaultfd. The rule in examples/container/\n"
               "  userfaultfd.json unlocks sigbus, and needs no privilege.\n"
               "  Any one of these unlocks the uffd engine:\n"
               "    docker run --device " UFFD_DEVICE "    (Linux 6.1; the user needs access)\n"
               "    docker run --cap-add SYS_PTRACE --security-opt seccomp=PROFILE\n"
               "        where PROFILE is yours with userfaultfd allowed\n"
               "    in a systemd unit: SystemCallFilter=userfaultfd, and on the host\n"
               "        sysctl -w vm.unprivileged_userfaultfd=1\n");
    } else if (abs(probe->uffd_error) == ENOSYS) {
        printf("  The uffd engine needs a kernel built with CONFIG_USERFAULTFD=y.\n");
    } else {
        printf("  Any one of these unlocks the uffd engine. Each also makes some kernel bugs\n"
               "  easier to exploit, for those whom it covers.\n");
        if (access(UFFD_DEVICE, F_OK) == 0)
            printf("    for this user:    setfacl -m u:%u:rw " UFFD_DEVICE "\n", geteuid());
        printf("    for one service:  AmbientCapabilities=CAP_SYS_PTRACE (not with PrivateUsers)\n"
               "    for a container:  docker run --device " UFFD_DEVICE "\n"
               "    for everyone:     sysctl -w vm.unprivileged_userfaultfd=1\n");
    }
}

static bool pages_are_tiered(void)
{
    return sys_page_bytes() == BASE_PAGE_BYTES;
}

/* NULL if none can run. */
static const char *chosen_engine(const struct probe *probe, enum engine_choice choice)
{
    if (!pages_are_tiered())
        return NULL;
    if (choice == ENGINE_MPROTECT)
        return "mprotect";
    return choice == ENGINE_UFFD && strcmp(probe_engine(probe), "uffd") != 0 ? NULL
                                                                             : probe_engine(probe);
}

static const char *chosen_mechanism(const struct probe *probe, enum engine_choice choice)
{
    const char *name = chosen_engine(probe, choice);

    if (!name || strcmp(name, "uffd") == 0)
        return name;
    return !probe->uffd_user_error && probe->uffd_write_protect ? "sigbus" : "sigsegv";
}

static void print_sigsegv_limits(const struct probe *probe)
{
    char limit[32];

    printf("  Under sigsegv a miss costs about twice as much as under sigbus, so a busy\n"
           "  server saves less. tier estimate allows for that.\n");
    if (!probe->guards && sys_read_file("/proc/sys/vm/max_map_count", limit, sizeof(limit)) > 0)
        printf("  Without guard regions (Linux 6.13), vm.max_map_count allows about %ld hidden\n"
               "  runs of pages. A heap with more scattered pages in use saves less still.\n",
               strtol(limit, NULL, 10) * 3 / 10);
}

static void print_engine(const struct probe *probe, enum engine_choice choice)
{
    const char *mechanism = chosen_mechanism(probe, choice);
    bool has_uffd = strcmp(probe_engine(probe), "uffd") == 0;

    printf("\nMechanism: %s", mechanism ? mechanism : "none");
    if (has_uffd && choice != ENGINE_MPROTECT) {
        printf("\nEngine: uffd\n  userfaultfd may serve the kernel's own faults here, so any system"
               " call can use\n  cold memory. There is nothing better to unlock.\n");
        if (choice == ENGINE_AUTO && !probe->uffd_user_error)
            printf("  Redis, Valkey and Memcached get sigbus instead, whose misses cost less.\n");
        return;
    }
    if (choice == ENGINE_UFFD)
        printf("\nEngine: none\n  TIER_ENGINE asks for uffd, which cannot run here.\n");
    else if (has_uffd)
        printf("\nEngine: mprotect\n  TIER_ENGINE asks for it. Unset that to get uffd.\n");
    else
        printf("\nEngine: mprotect\n  userfaultfd may not serve the kernel's own faults here. The "
               "mprotect engine\n  needs no privilege, but does not cover system calls made "
               "without libc.\n");
    if (mechanism && strcmp(mechanism, "sigsegv") == 0)
        print_sigsegv_limits(probe);
    if (!has_uffd) {
        putchar('\n');
        print_uffd_remedies(probe);
    }
}

static void print_json_text(const char *key, const char *text)
{
    char *printable;

    if (!text) {
        printf("%snull", key);
        return;
    }
    printable = cli_format("%s", text);
    cli_make_printable(printable);
    cli_print_quoted(key, printable);
    free(printable);
}

static void print_json_nodes(const struct topology *topology)
{
    const char *comma = "";

    for (int node = 0; node < MAX_NODES; node++) {
        uint64_t bit = UINT64_C(1) << node;
        uint64_t available_bytes, total_bytes;

        if (!(topology->nodes & bit))
            continue;
        printf("%s{\"node\": %d, \"has_cpus\": %s", comma, node,
               topology->cpu_nodes & bit ? "true" : "false");
        if (nodes_capacity(bit, &available_bytes, &total_bytes) == 0)
            printf(", \"total_bytes\": %lu, \"available_bytes\": %lu", total_bytes,
                   available_bytes);
        putchar('}');
        comma = ", ";
    }
}

static void print_json(const struct probe *probe, const struct topology *topology,
                       const struct settings *settings, const char *release, const char *library)
{
    const struct {
        const char *name;
        bool present;
    } features[] = {
        {"uffd_all_faults", !probe->uffd_error},
        {"uffd_user_faults", !probe->uffd_user_error},
        {"uffd_write_protect", probe->uffd_write_protect},
        {"uffd_move", probe->uffd_move},
        {"move_refuses_pinned_huge_pages", move_refuses_pinned_huge(probe)},
        {"ksm_is_safe", merging_is_safe(probe)},
        {"proc_mem_writes", !probe->mem_error},
        {"guard_regions", probe->guards},
        {"accessed_bits", has_accessed_bits()},
        {"numa_placement", !placement_error()},
    };

    cli_use_utf8();
    print_json_text("{\"version\": ", TIER_VERSION);
    print_json_text(", \"kernel\": ", release);
    printf(", \"uid\": %u, \"page_bytes\": %zu", geteuid(), sys_page_bytes());
    print_json_text(", \"library\": ", library);
    print_json_text(", \"engine\": ", chosen_engine(probe, settings->engine));
    print_json_text(", \"mechanism\": ", chosen_mechanism(probe, settings->engine));
    printf(", \"tiers\": [");
    for (unsigned i = 0; i < settings->tier_count; i++)
        print_json_text(i ? ", " : "", settings->tiers[i].name);
    printf("], \"nodes\": [");
    print_json_nodes(topology);
    printf("], \"features\": {");
    for (size_t i = 0; i < ARRAY_SIZE(features); i++)
        printf("%s\"%s\": %s", i ? ", " : "", features[i].name,
               features[i].present ? "true" : "false");
    printf("}}\n");
}

static void print_report(const struct probe *probe, const struct topology *topology,
                         const struct settings *settings, const char *release, const char *library)
{
    printf("libtier " TIER_VERSION " on Linux %s, as user %u\n", release, geteuid());
    printf("Library: %s\n", library ? library : "not found; install it together with this command");
    print_nodes(topology, settings);
    if (!pages_are_tiered()) {
        printf("\nMechanism: none\n  This kernel's pages are of %zu KiB, and libtier tiers only "
               "pages of %zu KiB.\n  Programs run untiered and unharmed.\n",
               sys_page_bytes() / KIB, BASE_PAGE_BYTES / KIB);
        return;
    }
    print_features(probe);
    print_faults(probe);
    print_engine(probe, settings->engine);
    if (topology->slow_count && placement_error())
        printf("\nThe slow nodes cannot be used until mbind and move_pages are allowed:\n"
               "    docker run --cap-add SYS_NICE, with a profile that allows move_pages\n"
               "    in a systemd unit: SystemCallFilter=mbind move_pages set_mempolicy\n");
}

int command_doctor(char **arguments)
{
    char error[SETTINGS_ERROR_BYTES];
    struct topology topology;
    struct settings settings;
    struct utsname system;
    struct probe probe;
    char *library;
    bool json = *arguments && strcmp(*arguments, "--json") == 0;
    bool fit;

    cli_no_more(arguments[json]);
    topology_read(&topology);
    probe_kernel(&probe);
    uname(&system);
    settings_default(&settings);
    fit = settings_from_environment(&settings, environ, &topology) == 0 &&
          settings_resolve(&settings, &topology, error) == 0;
    if (!fit)
        cli_exit(EXIT_USAGE, "correct or unset the bad TIER_ variable first");

    library = preload_find_library();
    (json ? print_json : print_report)(&probe, &topology, &settings, system.release, library);
    fit = library && chosen_engine(&probe, settings.engine);
    free(library);
    return fit ? EXIT_SUCCESS : EXIT_FAILURE;
}
