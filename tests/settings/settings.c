/* Values as people type them, and what each refusal says. */
#include <errno.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include "policy/policy.h"
#include "settings/parse.h"
#include "support/cold.h"

static const struct topology one_node = {.nodes = 1, .cpu_nodes = 1};
static const struct topology cxl = {
    .nodes = 0xd, .cpu_nodes = 1, .slow_count = 2, .slow_nodes = {3, 2}};

static struct settings with(const char *name, const char *value)
{
    char error[SETTINGS_ERROR_BYTES];
    struct settings settings;

    settings_default(&settings);
    if (settings_set(&settings, name, value, &cxl, error) != 0)
        fail_msg("%s", error);
    return settings;
}

static void assert_has(const char *text, const char *part)
{
    if (!strstr(text, part))
        fail_msg("\"%s\" is not in: %s", part, text);
}

static void defaults(void **state)
{
    struct settings settings;

    (void)state;
    settings_default(&settings);
    assert_int_equal(settings.tier_count, 0);
    assert_true(!settings.fast.bytes && settings.fast.share == 0);
    assert_string_equal(policy_name(settings.policy), "auto");
    assert_true(settings.slowdown == 0.05 && settings.alpha == 0.5);
    assert_int_equal(settings.interval_ns, NS_PER_S);
    assert_true(settings.transactional && settings.shadow && !settings.report);
    assert_int_equal(settings.engine, ENGINE_AUTO);
    assert_int_equal(settings.heap, HEAP_IF_PRELOADED);
    assert_int_equal(settings.log, LOG_LEVEL_WARN);
}

static void spellings(void **state)
{
    static const char *const half_a_gib[] = {
        "512M",           "512 MiB",   "512mb",      "512Mi",           ".5g",
        "0.50 GB",        "536870912", "+512m",      " 512M\r\n",       "\"512M\"\r",
        "' 512 m '",      "524288k",   "0512M",      "512\tM",          "512\u00a0MB",
        "5.36870912e+08", "5120E-1M",  "\ufeff512M", "\u201c512M\u201d"};

    (void)state;
    for (size_t i = 0; i < ARRAY_SIZE(half_a_gib); i++)
        assert_int_equal(with("fast", half_a_gib[i]).fast.bytes, 512 * MIB);
    assert_int_equal(with(" FAST ", "1.5g").fast.bytes, 1536 * MIB);
    assert_int_equal(with("fast", "2T").fast.bytes, 2048 * GIB);
    assert_true(with("fast", "25 %").fast.share == 0.25 && !with("fast", "25%").fast.bytes);
    assert_true(!with("fast", "None").fast.bytes && !with("fast", "off").fast.bytes);
    assert_int_equal(with("interval", "250ms").interval_ns, 250 * NS_PER_MS);
    assert_int_equal(with("interval", "2 min").interval_ns, 120 * NS_PER_S);
    assert_int_equal(with("interval", "0.29 Seconds").interval_ns, 290 * NS_PER_MS);
    assert_int_equal(with("interval", "1500\u00b5s").interval_ns, 1500 * NS_PER_US);
    assert_true(with("slowdown", "15%").slowdown == 0.15 && with("slowdown", ".1").slowdown == 0.1);
    assert_true(with("alpha", "0").alpha == 0 && with("alpha", "1.0").alpha == 1);
    assert_true(!with("shadow", "No").shadow && !with("shadow", "0").shadow);
    assert_true(with("report", "yes").report && with("report", "1").report);
    assert_int_equal(with("log", "warning").log, LOG_LEVEL_WARN);
    assert_int_equal(with("log", "ERROR").log, LOG_LEVEL_WARN);
    assert_false(with("migration", "BLOCKING").transactional);
    assert_int_equal(with("engine", "'MProtect'").engine, ENGINE_MPROTECT);
    assert_int_equal(with("heap", "api").heap, HEAP_API);
    assert_int_equal(with("log", "debug\r").log, LOG_LEVEL_DEBUG);
    for (unsigned kind = 0; policy_name(kind); kind++)
        assert_int_equal(with("policy", policy_name(kind)).policy, kind);
}

static void refusals(void **state)
{
    static const char *const cases[][3] = {
        {"fast", "1,5G", "comma"},
        {"fast", "1,024M", "comma"},
        {"fast", "1 024M", "grouped"},
        {"fast", "1.024.000", "grouped"},
        {"fast", "512", "without a unit"},
        {"fast", "0", "ambiguous"},
        {"fast", "0%", "empty"},
        {"fast", "-1G", "negative"},
        {"fast", "1e", "unit"},
        {"fast", "1e99", "too large"},
        {"fast", "0x1000", "unit"},
        {"fast", "5 m b", "unit"},
        {"fast", "101%", "over 100%"},
        {"fast", "18446744073709551617", "too large"},
        {"fast", "16777216T", "too large"},
        {"fast", "", "empty"},
        {"slowdown", "5", "% sign"},
        {"slowdown", "1", "ambiguous"},
        {"alpha", "nan", "number"},
        {"alpha", "0,5", "comma"},
        {"interval", "250", "needs a unit"},
        {"interval", "0s", "range"},
        {"shadow", "maybe", "on or off"},
        {"shadow", "on yes", "on or off"},
        {"policy", "fifo", "multiclock"},
        {"engine", "ufd", "uffd"},
        {"prices", "0=1,2=0,33", "point"},
        {"prices", "0=1,0=2", "twice"},
        {"prices", "1=1", "no such node"},
        {"tiers", "lz4/zbud", "first tier"},
        {"tiers", "ram,lz4/zbud,ram", "before compressed"},
        {"tiers", "ram,lz4/", "pool is not known"},
        {"tiers", "ram,brotli/zbud", "zstd"},
        {"tiers", "ram,lz4/slab", "zsmalloc"},
        {"tiers", "ram,zstd-99/zbud", "level"},
        {"tiers", "ram/zbud", "no pool"},
        {"tiers", "ram@1", "no such node"},
        {"tiers", "ram@64", "no such node"},
        {"tiers", "ram:1G@0", "before :SIZE"},
        {"tiers", "ram:1,5G", "comma"},
        {"tiers", "ram,,ram", "empty"},
        {"tiers", "ram,ram,ram,ram,ram,ram,ram,ram,ram,ram,ram,ram,ram,ram,ram,ram,ram", "many"},
    };

    (void)state;
    for (size_t i = 0; i < ARRAY_SIZE(cases); i++) {
        struct settings settings = with("fast", "1G");
        unsigned char before[sizeof(settings)];
        char error[SETTINGS_ERROR_BYTES];

        memcpy(before, &settings, sizeof(before));
        if (settings_set(&settings, cases[i][0], cases[i][1], &cxl, error) != -EINVAL)
            fail_msg("%s=%s was accepted", cases[i][0], cases[i][1]);
        assert_memory_equal(&settings, before, sizeof(before));
        for (int part = 0; part < 3; part++)
            assert_has(error, cases[i][part]);
    }
}

static void a_message_is_one_whole_line(void **state)
{
    char value[2 * VALUE_BYTES] = "a\n\033[2J";
    char error[SETTINGS_ERROR_BYTES];
    struct settings settings;

    (void)state;
    memset(value + strlen(value), 'x', VALUE_BYTES);
    settings_default(&settings);
    assert_int_equal(settings_set(&settings, "tiers", value, NULL, error), -EINVAL);
    assert_has(error, "a\\x0a\\x1b[2Jxxx");
    assert_has(error, "too long");
    assert_has(error, "zsmalloc");
}

static void tier_lists(void **state)
{
    struct settings settings = with("tiers", "RAM@0, ram @ 2 : 8 GiB,lz4/zbud@0,Zstd-9/zsmalloc@3");
    const struct tier_spec *tiers = settings.tiers;

    (void)state;
    assert_string_equal(with("tiers", "ram,zstd-9@0:1G").tiers[1].name, "zstd-9/zsmalloc@0:1G");
    assert_int_equal(settings.tier_count, 4);
    assert_string_equal(tiers[1].name, "ram@2:8G");
    assert_null(tiers[1].store.codec);
    assert_int_equal(tiers[1].store.nodes, 4);
    assert_int_equal(tiers[1].store.limit_bytes, 8 * GIB);
    assert_int_equal(tiers[2].store.level, codec_info(tiers[2].store.codec)->default_level);
    assert_string_equal(pool_type_name(tiers[2].store.pool), "zbud");
    assert_string_equal(tiers[3].name, "zstd-9/zsmalloc@3");
    assert_string_equal(codec_info(tiers[3].store.codec)->name, "zstd");
    assert_int_equal(tiers[3].store.level, 9);
}

static void assert_default_tiers(const struct topology *topology, const char *expected,
                                 uint64_t first_nodes)
{
    char buffer[SETTINGS_ERROR_BYTES];
    struct settings settings;
    struct text names;

    settings_default(&settings);
    assert_int_equal(settings_resolve(&settings, topology, buffer), 0);
    names = text_over(buffer, sizeof(buffer));
    for (unsigned i = 0; i < settings.tier_count; i++)
        text_add(&names, "%s%s", i ? "," : "", settings.tiers[i].name);
    assert_string_equal(buffer, expected);
    assert_int_equal(settings.tiers[0].store.nodes, first_nodes);
}

static void tiers_follow_the_topology(void **state)
{
    const struct topology sockets = {
        .nodes = 7, .cpu_nodes = 3, .slow_count = 1, .slow_nodes = {2}};
    struct settings settings = with("tiers", "ram,ram@3");
    char error[SETTINGS_ERROR_BYTES];

    (void)state;
    assert_default_tiers(&one_node, "ram,lz4/zsmalloc,zstd-3/zsmalloc", 0);
    assert_default_tiers(&cxl, "ram@0,ram@3,ram@2,lz4/zsmalloc,zstd-3/zsmalloc", 1);
    assert_default_tiers(&sockets, "ram,ram@2,lz4/zsmalloc,zstd-3/zsmalloc", 3);
    assert_int_equal(settings_resolve(&settings, &one_node, error), -EINVAL);
    assert_has(error, "node 3");
}

static void prices(void **state)
{
    struct settings settings = with("prices", "0=2, 3 = 0.5");

    (void)state;
    assert_float_equal(settings_price(&settings, &cxl, 0), 2, 1e-6);
    assert_float_equal(settings_price(&settings, &cxl, 4), (1.0 / 3), 1e-6);
    assert_float_equal(settings_price(&settings, &cxl, 9), 1.25, 1e-6);
}

/* Returns what settings_from_environment() does, with its messages in `said`. */
static int from_environment(struct settings *settings, const char *const *entries, char said[KIB])
{
    int saved = dup(STDERR_FILENO);
    int capture = memfd_create("stderr", 0);
    int result;

    settings_default(settings);
    dup2(capture, STDERR_FILENO);
    result = settings_from_environment(settings, (char *const *)entries, &one_node);
    dup2(saved, STDERR_FILENO);
    memset(said, 0, KIB);
    assert_true(pread(capture, said, KIB - 1, 0) >= 0);
    close(saved);
    close(capture);
    return result;
}

static void environment(void **state)
{
    const char *const good[] = {"FAST=x", "TIER_FAST=1G", "TIER_POLICY=", "TIER_FSAT=2G", NULL};
    const char *const bad[] = {"TIER_ALPHA=2", "TIER_LOG_LEVEL=info", NULL};
    const char *const quiet[] = {"TIER_ALPHA=2", "TIER_LOG=off", NULL};
    struct settings settings;
    char said[KIB];

    (void)state;
    assert_int_equal(from_environment(&settings, good, said), 0);
    assert_int_equal(settings.fast.bytes, GIB);
    assert_string_equal(strchr(said, ']'),
                        "] TIER_FSAT is not a setting and is ignored; the nearest is TIER_FAST\n");
    assert_int_equal(from_environment(&settings, bad, said), -EINVAL);
    assert_has(said, "TIER_ALPHA=\"2\"");
    assert_has(said, "nearest is TIER_LOG\n");
    assert_int_equal(from_environment(&settings, quiet, said), -EINVAL);
    assert_string_equal(said, "");
}

static void mistakes_are_named_with_what_was_meant(void **state)
{
    static const char *const cases[][2] = {
        {"tier_fast=1G", "must be exactly TIER_FAST\n"},
        {"LIBTIER_FAST=1G", "must be exactly TIER_FAST\n"},
        {"\ufeffTIER_FAST=1G", "byte-order mark"},
        {"TIER_MAX_MEMORY=1G", "nearest is TIER_FAST\n"},
        {"TIER_CUSTOMER=gold", "is ignored\n"},
        {"TIER_TIERS=ram,ztsd",
         "in \"ztsd\": a tier is neither ram nor a known codec; perhaps you meant zstd. "},
        {"TIER_TIERS=ram,zstd:3", "perhaps you meant zstd-3. "},
        {"TIER_TIERS=ram,file@/Dir", "perhaps you meant zstd/file@/Dir. "},
        {"TIER_TIERS=ram,zstd:99",
         "in \"zstd:99\": without a unit it is less than a page; expected"},
    };
    const char *const others[] = {"FRONTIER_FAST=1", "tier_name=web", "LIBTIER=/lib", NULL};
    struct settings settings;
    char said[KIB];

    (void)state;
    log_set_level(LOG_LEVEL_WARN);
    for (size_t i = 0; i < ARRAY_SIZE(cases); i++) {
        from_environment(&settings, (const char *const[]){cases[i][0], NULL}, said);
        assert_has(said, cases[i][1]);
        assert_int_equal(settings.fast.bytes, 0);
    }
    assert_int_equal(from_environment(&settings, others, said), 0);
    assert_string_equal(said, "");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(defaults),
        cmocka_unit_test(spellings),
        cmocka_unit_test(refusals),
        cmocka_unit_test(a_message_is_one_whole_line),
        cmocka_unit_test(tier_lists),
        cmocka_unit_test(tiers_follow_the_topology),
        cmocka_unit_test(prices),
        cmocka_unit_test(environment),
        cmocka_unit_test(mistakes_are_named_with_what_was_meant),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
