/*
 * The `tiers` setting: ram[@NODE][:SIZE], CODEC[-LEVEL][/POOL][@NODE][:SIZE] and
 * CODEC[-LEVEL]/file@DIRECTORY[:SIZE].
 */
#include "settings/parse_tiers.h"

#include <inttypes.h>
#include <stdio.h>
#include <string.h>

#include "settings/spelling.h"

#define DEFAULT_POOL "zsmalloc"

static const char *const default_compressed[] = {"lz4/zsmalloc", "zstd-3/zsmalloc"};

static const char *read_codec(char *text, struct store_spec *store, struct text *name)
{
    const char *wanted = parse_split(&text, '-');
    const struct codec_info *info;
    unsigned level;

    for (unsigned i = 0; (store->codec = codec_at(i)); i++)
        if (strcmp(codec_info(store->codec)->name, wanted) == 0)
            break;
    if (!store->codec)
        return "a tier is neither ram nor a known codec";
    info = codec_info(store->codec);
    store->level = info->default_level;
    text_add(name, "%s", info->name);
    if (!text)
        return NULL;
    if (parse_whole(text + strspn(text, " "), &level) || (int)level < info->min_level ||
        (int)level > info->max_level)
        return "the codec has no such level";
    store->level = (int)level;
    text_add(name, "-%u", level);
    return NULL;
}

static const char *read_pool(const char *text, struct store_spec *store, struct text *name)
{
    text = text ? text + strspn(text, " ") : DEFAULT_POOL;
    text_add(name, "/%s", text);
    if (strcmp(text, "file") == 0)
        return NULL;
    for (unsigned i = 0; (store->pool = pool_type_at(i)); i++)
        if (strcmp(pool_type_name(store->pool), text) == 0)
            return NULL;
    return "the pool is not known";
}

static const char *read_medium(char *text, struct store_spec *store, struct text *name)
{
    char *codec = parse_split(&text, '/');
    const char *cause;

    if (strcmp(codec, "ram") == 0) {
        text_add(name, "ram");
        return text ? "ram takes no pool" : NULL;
    }
    cause = read_codec(codec, store, name);
    return cause ? cause : read_pool(text, store, name);
}

static bool is_file(const struct store_spec *store)
{
    return store->codec && !store->pool;
}

static const char *read_directory(const char *text, struct store_spec *store, struct text *name)
{
    text = text ? text + strspn(text, " ") : "";
    if (*text != '/')
        return "a file tier needs a full path, as in zstd/file@/var/cache/redis";
    if (strlen(text) >= sizeof(store->directory))
        return "the directory's path is too long";
    for (const char *letter = text; *letter; letter++)
        if ((unsigned char)*letter < ' ')
            return "the directory's path holds a control character";
    memcpy(store->directory, text, strlen(text) + 1);
    text_add(name, "@%s", text);
    return NULL;
}

static void add_exact_size(struct text *name, uint64_t bytes)
{
    static const char *const units[] = {"", "K", "M", "G", "T"};
    unsigned unit = 0;

    for (; bytes % KIB == 0 && unit + 1 < ARRAY_SIZE(units); unit++)
        bytes /= KIB;
    text_add(name, ":%" PRIu64 "%s", bytes, units[unit]);
}

static const char *read_tier(char *text, const struct topology *topology, struct tier_spec *tier)
{
    char *size_text = text;
    char *node_text = parse_split(&size_text, ':');
    char *medium_text = parse_split(&node_text, '@');
    struct text name;
    const char *cause;
    unsigned node;

    memset(tier, 0, sizeof(*tier));
    name = text_over(tier->name, sizeof(tier->name));
    cause = read_medium(medium_text, &tier->store, &name);
    if (cause)
        return cause;
    if (is_file(&tier->store)) {
        cause = read_directory(node_text, &tier->store, &name);
        if (cause)
            return cause;
    } else if (node_text) {
        cause = parse_node(node_text + strspn(node_text, " "), topology, &node);
        if (cause)
            return cause;
        tier->store.nodes = UINT64_C(1) << node;
        text_add(&name, "@%u", node);
    }
    if (size_text) {
        if (strchr(size_text, '@'))
            return "@NODE comes before :SIZE";
        cause = parse_size(size_text + strspn(size_text, " "), &tier->store.limit_bytes);
        if (cause)
            return cause;
        add_exact_size(&name, tier->store.limit_bytes);
    }
    return topology ? store_check(&tier->store) : NULL;
}

static bool has_comma_in_number(const char *text)
{
    for (const char *comma = text; (comma = strchr(comma, ',')); comma++)
        if (comma[1] >= '0' && comma[1] <= '9')
            return true;
    return false;
}

/* Writes a guess at what a bad item was meant to be, which may be no better. */
static void mend(const char *item, struct text *mended)
{
    size_t length = strcspn(item, "-/@:");
    const char *rest = item + length;
    char word[TIER_NAME_BYTES];
    struct guess guess = {.typed = word};
    unsigned level;

    snprintf(word, sizeof(word), "%.*s", (int)length, item);
    guess_offer(&guess, "ram");
    for (unsigned i = 0; codec_at(i); i++)
        guess_offer(&guess, codec_info(codec_at(i))->name);
    if (strcmp(word, "file") == 0)
        text_add(mended, "zstd/%s", item);
    else if (guess.best && *rest == ':' && !parse_whole(rest + 1, &level))
        text_add(mended, "%s-%u", guess.best, level);
    else if (guess.best)
        text_add(mended, "%s%s", guess.best, rest);
}

static const char *read_item(char *text, const struct topology *topology, struct tier_spec *tier,
                             struct tiers_fault *fault)
{
    char typed[TIER_NAME_BYTES], trial[TIER_NAME_BYTES];
    struct text mended = text_over(fault->meant, sizeof(fault->meant));
    const char *cause;

    snprintf(typed, sizeof(typed), "%s", text);
    cause = read_tier(text, topology, tier);
    if (!cause)
        return NULL;
    snprintf(fault->item, sizeof(fault->item), "%.*s", (int)sizeof(fault->item) - 1, typed);
    mend(typed, &mended);
    snprintf(trial, sizeof(trial), "%s", fault->meant);
    if (strcmp(trial, typed) == 0 || read_tier(trial, NULL, tier))
        *fault->meant = '\0';
    return cause;
}

const char *parse_tiers(char *text, const struct topology *topology, struct settings *settings,
                        struct tiers_fault *fault)
{
    struct tier_spec *tiers = settings->tiers;
    unsigned count = 0;

    if (has_comma_in_number(text))
        return "a comma separates tiers, and cannot be part of a number";
    memset(tiers, 0, sizeof(settings->tiers));
    for (; text; count++) {
        char *part = parse_split(&text, ',');
        const char *cause;

        if (count == MAX_TIERS)
            return "there are too many tiers";
        cause = *part ? read_item(part, topology, &tiers[count], fault) : "a tier is empty";
        if (cause)
            return cause;
        if (count == 0 && tiers[0].store.codec)
            return "the first tier must be ram";
        if (count > 0 && !tiers[count].store.codec && tiers[count - 1].store.codec)
            return "ram tiers come before compressed ones";
        if (count > 0 && !is_file(&tiers[count].store) && is_file(&tiers[count - 1].store))
            return "file tiers come last";
    }
    settings->tier_count = count;
    return NULL;
}

static void add_default_ram(struct settings *settings, uint64_t nodes)
{
    struct tier_spec *tier = &settings->tiers[settings->tier_count++];
    struct text name = text_over(tier->name, sizeof(tier->name));

    tier->store.nodes = nodes;
    text_add(&name, "ram");
    if (__builtin_popcountll(nodes) == 1)
        text_add(&name, "@%d", __builtin_ctzll(nodes));
}

void parse_tiers_default(const struct topology *topology, struct settings *settings)
{
    const size_t most_slow = MAX_TIERS - 1 - ARRAY_SIZE(default_compressed);

    memset(settings->tiers, 0, sizeof(settings->tiers));
    settings->tier_count = 0;
    /* With no slow node to keep away from, the program's own NUMA policy stays in charge. */
    add_default_ram(settings, topology->slow_count ? topology_fast_nodes(topology) : 0);
    for (unsigned i = 0; i < min_u64(topology->slow_count, most_slow); i++)
        add_default_ram(settings, UINT64_C(1) << topology->slow_nodes[i]);
    for (size_t i = 0; i < ARRAY_SIZE(default_compressed); i++) {
        char copy[TIER_NAME_BYTES];

        parse_tidy(default_compressed[i], copy, sizeof(copy));
        read_tier(copy, topology, &settings->tiers[settings->tier_count++]);
    }
}

void parse_tiers_describe(struct text *text)
{
    for (unsigned i = 0; codec_at(i); i++) {
        const struct codec_info *info = codec_info(codec_at(i));

        text_add(text, "%s%s", i ? ", " : "; codecs ", info->name);
        if (info->min_level != info->max_level)
            text_add(text, " (%d to %d)", info->min_level, info->max_level);
    }
    for (unsigned i = 0; pool_type_at(i); i++)
        text_add(text, "%s%s", i ? ", " : "; pools ", pool_type_name(pool_type_at(i)));
}
