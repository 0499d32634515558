#include "settings/parse.h"

#include <string.h>

/* Past this a double no longer counts exactly. It is 8 PiB, or 104 days in nanoseconds. */
#define LARGEST_QUANTITY 0x1p53

struct unit {
    const char *spellings; /* each between spaces */
    uint64_t factor;
};

/* What editors and web pages put into a pasted value, and what it stands for. */
static const struct lookalike {
    const char *typed;
    char plain;
} lookalikes[] = {
    {"\t", ' '},      {"\r", ' '},      {"\n", ' '},     {"\u00a0", ' '}, {"\u2009", ' '},
    {"\u202f", ' '},  {"\u200b", ' '},  {"\ufeff", ' '}, {"\u201c", '"'}, {"\u201d", '"'},
    {"\u2018", '\''}, {"\u2019", '\''}, {"\u00b5", 'u'}, {"\u03bc", 'u'},
};

static bool is_digit(char c)
{
    return c >= '0' && c <= '9';
}

/* In a path, a letter is taken as it is. */
static char take_plain(const char **typed, bool in_path)
{
    char c = **typed;

    for (size_t i = 0; i < ARRAY_SIZE(lookalikes); i++) {
        size_t length = strlen(lookalikes[i].typed);

        if (strncmp(*typed, lookalikes[i].typed, length) == 0 &&
            !(in_path && lookalikes[i].plain >= 'a')) {
            *typed += length;
            return lookalikes[i].plain;
        }
    }
    ++*typed;
    return (char)(c >= 'A' && c <= 'Z' && !in_path ? c - 'A' + 'a' : c);
}

static char *trim(char *text, const char *padding)
{
    size_t length;

    text += strspn(text, padding);
    for (length = strlen(text); length && strchr(padding, text[length - 1]);)
        text[--length] = '\0';
    return text;
}

const char *parse_tidy(const char *typed, char *tidy, size_t capacity)
{
    bool in_path = false, after_at = false;
    size_t length = 0;
    const char *core;

    /* A path begins with a slash after an @, and ends at a comma or a colon. */
    while (*typed && length + 1 < capacity) {
        char c = tidy[length++] = take_plain(&typed, in_path);

        in_path = in_path ? c != ',' && c != ':' : after_at && c == '/';
        after_at = c == '@' || (after_at && c == ' ');
    }
    tidy[length] = '\0';
    if (*typed)
        return "it is too long";
    core = trim(tidy, " \"'");
    memmove(tidy, core, strlen(core) + 1);
    return *tidy ? NULL : "it is empty";
}

char *parse_split(char **rest, char separator)
{
    char *part = *rest;

    *rest = strchr(part, separator);
    if (*rest)
        *(*rest)++ = '\0';
    return trim(part, " ");
}

const char *parse_whole(const char *text, unsigned *number)
{
    size_t digits = strspn(text, "0123456789");

    if (!digits || text[digits] || digits > 9)
        return "a whole number is needed";
    for (*number = 0; *text; text++)
        *number = *number * 10 + (unsigned)(*text - '0');
    return NULL;
}

/* Such as the e+08 with which Helm and Go write a large number. Returns what follows it. */
static const char *take_exponent(const char *at, double *digits, double *scale)
{
    const char *first = at + 1 + (*at == 'e' && (at[1] == '+' || at[1] == '-'));
    unsigned exponent = 0;

    if (*at != 'e' || !is_digit(*first))
        return at;
    for (; is_digit(*first); first++)
        exponent = (unsigned)min_u64(exponent * 10 + (unsigned)(*first - '0'), 99);
    while (exponent--)
        *(at[1] == '-' ? scale : digits) *= 10;
    return first;
}

/* Leaves `*text` at the unit, if any. */
static const char *take_number(const char **text, double *number)
{
    const char *at = *text + (**text == '+');
    double digits = 0;
    double scale = 1;

    if (*at == '-')
        return "it is negative";
    if (!is_digit(at[*at == '.']))
        return "a number is needed";
    for (; is_digit(*at); at++)
        digits = digits * 10 + (*at - '0');
    if (digits > LARGEST_QUANTITY)
        return "it is too large";
    if (*at == '.')
        for (at++; is_digit(*at); at++)
            if (scale < 1e15) {
                digits = digits * 10 + (*at - '0');
                scale *= 10;
            }
    if (*at == ',' && is_digit(at[1]))
        return "a comma in a number is ambiguous: use a decimal point, and do not group digits";
    at = take_exponent(at, &digits, &scale);
    *number = digits / scale;
    if (*number > LARGEST_QUANTITY)
        return "it is too large";
    *text = at + strspn(at, " ");
    return is_digit(**text) || **text == '.' ? "digits may not be grouped" : NULL;
}

static bool is_among(const char *word, const char *spellings)
{
    size_t length = strlen(word);

    if (!length || strchr(word, ' '))
        return false;
    for (const char *at = spellings; (at = strstr(at, word)); at++)
        if (at[-1] == ' ' && at[length] == ' ')
            return true;
    return false;
}

static const char *apply_unit(double number, const char *name, const struct unit *units,
                              uint64_t *result)
{
    for (; units->spellings; units++) {
        double scaled = number * (double)units->factor;

        if (!is_among(name, units->spellings))
            continue;
        if (scaled > LARGEST_QUANTITY)
            return "it is too large";
        *result = (uint64_t)scaled;
        *result += scaled - (double)*result >= 0.5;
        return NULL;
    }
    return *name ? "the unit is not known" : "it needs a unit";
}

const char *parse_number(const char *text, double *number)
{
    const char *cause = take_number(&text, number);

    return cause || !*text ? cause : "a plain number is needed";
}

const char *parse_size(const char *text, uint64_t *bytes)
{
    static const struct unit units[] = {{" b byte bytes ", 1},        {" k kb ki kib ", KIB},
                                        {" m mb mi mib ", MIB},       {" g gb gi gib ", GIB},
                                        {" t tb ti tib ", KIB * GIB}, {NULL, 0}};
    double number;
    const char *cause = take_number(&text, &number);

    if (!cause)
        cause = apply_unit(number, *text ? text : "b", units, bytes);
    if (cause || *bytes >= 4 * KIB)
        return cause;
    return *text || !*bytes ? "it is less than a page" : "without a unit it is less than a page";
}

const char *parse_duration(const char *text, uint64_t *ns)
{
    static const struct unit units[] = {{" us usec microsecond microseconds ", NS_PER_US},
                                        {" ms msec millisecond milliseconds ", NS_PER_MS},
                                        {" s sec secs second seconds ", NS_PER_S},
                                        {" m min mins minute minutes ", 60 * NS_PER_S},
                                        {" h hr hour hours ", 3600 * NS_PER_S},
                                        {NULL, 0}};
    double number;
    const char *cause = take_number(&text, &number);

    return cause ? cause : apply_unit(number, text, units, ns);
}

const char *parse_switch(const char *text, bool *on)
{
    *on = is_among(text, " on yes y true 1 enable enabled ");
    return *on || is_among(text, " off no n false 0 disable disabled ")
               ? NULL
               : "it is neither on nor off";
}

const char *parse_share(const char *text, double *share)
{
    const char *cause = take_number(&text, share);

    if (cause)
        return cause;
    if (is_among(text, " % percent "))
        *share /= 100;
    else if (*text)
        return "the unit is not known";
    if (*share <= 1)
        return NULL;
    return *text ? "it is over 100%" : "it is over 1, and a percentage needs its % sign";
}

const char *parse_node(const char *text, const struct topology *topology, unsigned *node)
{
    if (parse_whole(text, node))
        return "a node is given by its number";
    if (*node >= MAX_NODES || (topology && !(topology->nodes >> *node & 1)))
        return "there is no such node with memory in this process's cpuset (see tier doctor)";
    return NULL;
}
