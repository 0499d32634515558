/* Replays access patterns through the placement policies. Every figure is modelled. */
#include <getopt.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "replay/run.h"

#define EXIT_USAGE 2

struct options {
    struct replay_setup setup;
    const char *pattern, *policy; /* NULL for all */
    bool json;
};

static void print_names(FILE *out, const char *title, const char *(*name)(unsigned))
{
    fputs(title, out);
    for (unsigned at = 0; name(at); at++)
        fprintf(out, " %s", name(at));
    fputc('\n', out);
}

static void print_help(void)
{
    const struct trace_shape *shape = &replay_defaults.shape;

    printf("Usage: replay [OPTION]...\n"
           "Runs access patterns through the policies on a modelled fast and slow node.\n\n"
           "  --pattern NAME  only this pattern\n"
           "  --policy NAME   only this policy\n"
           "  --fast PERCENT  share of the heap that the fast node holds (%g)\n"
           "  --accesses N    cache misses per page and epoch, on average (%g)\n"
           "  --regions N     size of the heap, in 2 MiB regions (%zu)\n"
           "  --epochs N      length of the run (%u)\n"
           "  --seed N        (%" PRIu64 ")\n"
           "  --blind         without accessed bits\n"
           "  --json\n\n"
           "Cost is CPU time over that with all memory fast. Two rows are placements made in\n"
           "hindsight and for nothing: best-fixed once, and best-moving in every epoch.\n\n",
           100 * replay_defaults.fast_share, shape->accesses_per_page, shape->regions,
           shape->epochs, shape->seed);
    print_names(stdout, "Patterns:", pattern_name);
    print_names(stdout, "Policies:", policy_name);
}

static double number(const char *option, double least, double most)
{
    char *end;
    double value = strtod(optarg, &end);

    if (end == optarg || *end || !(value >= least && value <= most)) {
        fprintf(stderr, "replay: --%s takes a number from %g to %g, not \"%s\"\n", option, least,
                most, optarg);
        exit(EXIT_USAGE);
    }
    return value;
}

static const char *one_of(const char *option, const char *(*name)(unsigned))
{
    for (unsigned at = 0; name(at); at++)
        if (strcmp(name(at), optarg) == 0)
            return optarg;
    fprintf(stderr, "replay: there is no %s \"%s\".", option, optarg);
    print_names(stderr, " Choose from:", name);
    exit(EXIT_USAGE);
}

static struct options parse(int argc, char **argv)
{
    static const struct option known[] = {
        {"pattern", required_argument, NULL, 't'},
        {"policy", required_argument, NULL, 'p'},
        {"fast", required_argument, NULL, 'f'},
        {"accesses", required_argument, NULL, 'a'},
        {"regions", required_argument, NULL, 'r'},
        {"epochs", required_argument, NULL, 'e'},
        {"seed", required_argument, NULL, 's'},
        {"blind", no_argument, NULL, 'b'},
        {"json", no_argument, NULL, 'j'},
        {"help", no_argument, NULL, 'h'},
        {0},
    };
    struct options options = {.setup = replay_defaults};
    struct trace_shape *shape = &options.setup.shape;

    for (int option; (option = getopt_long(argc, argv, "h", known, NULL)) != -1;) {
        switch (option) {
        case 't':
            options.pattern = one_of("pattern", pattern_name);
            break;
        case 'p':
            options.policy = one_of("policy", policy_name);
            break;
        case 'f':
            options.setup.fast_share = number("fast", 1, 100) / 100;
            break;
        case 'a':
            shape->accesses_per_page = number("accesses", 0.01, 1e5);
            break;
        case 'r':
            shape->regions = (size_t)number("regions", 4, 1e5);
            break;
        case 'e':
            shape->epochs = (unsigned)number("epochs", 1, 1e5);
            break;
        case 's':
            shape->seed = (uint64_t)number("seed", 0, 1e15);
            break;
        case 'b':
            options.setup.blind = true;
            break;
        case 'j':
            options.json = true;
            break;
        case 'h':
            print_help();
            exit(0);
        default:
            fputs("Try replay --help.\n", stderr);
            exit(EXIT_USAGE);
        }
    }
    if (optind < argc) {
        fprintf(stderr, "replay: unexpected argument \"%s\". Try replay --help.\n", argv[optind]);
        exit(EXIT_USAGE);
    }
    return options;
}

static void print_row(const struct options *options, const char *pattern, const char *policy,
                      struct replay_result result)
{
    static bool any;

    if (options->json)
        printf("%s\n  {\"pattern\": \"%s\", \"policy\": \"%s\", \"hit_ratio\": %.4f, "
               "\"modelled_cost\": %.4f, \"promotions\": %" PRIu64
               ", \"useful_promotions\": %" PRIu64 ", \"demotions\": %" PRIu64
               ", \"faults\": %" PRIu64 ", \"choice\": \"%s\"}",
               any ? "," : "", pattern, policy, result.hit_ratio, result.cost, result.promotions,
               result.useful_promotions, result.demotions, result.faults, result.choice);
    else
        printf("  %-12s %6.3f %6.3f %10" PRIu64 " %10" PRIu64 " %10" PRIu64 " %10" PRIu64 "  %s\n",
               policy, result.hit_ratio, result.cost, result.promotions, result.useful_promotions,
               result.demotions, result.faults, strcmp(result.choice, policy) ? result.choice : "");
    any = true;
    fflush(stdout);
}

static void replay_pattern(const struct options *options, const char *pattern)
{
    const struct replay_setup *setup = &options->setup;
    struct trace trace;

    if (!trace_create(&trace, pattern, &setup->shape))
        return;
    if (!options->json)
        printf("%s\n  %-12s %6s %6s %10s %10s %10s %10s  %s\n", pattern, "policy", "hits", "cost",
               "promoted", "used again", "demoted", "faults", "last choice");
    for (unsigned kind = 0; policy_name(kind); kind++)
        if (!options->policy || strcmp(options->policy, policy_name(kind)) == 0)
            print_row(options, pattern, policy_name(kind),
                      replay_run(setup, &trace, policy_name(kind)));
    print_row(options, pattern, "best-fixed", replay_hindsight(setup, &trace, trace.epochs));
    print_row(options, pattern, "best-moving", replay_hindsight(setup, &trace, 1));
    trace_destroy(&trace);
}

int main(int argc, char **argv)
{
    struct options options = parse(argc, argv);

    fputs(options.json ? "[" : "All figures are modelled.\n", stdout);
    for (unsigned at = 0; pattern_name(at); at++)
        if (!options.pattern || strcmp(options.pattern, pattern_name(at)) == 0)
            replay_pattern(&options, pattern_name(at));
    fputs(options.json ? "\n]\n" : "", stdout);
    return 0;
}
