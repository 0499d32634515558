#include "cli/dashboard.h"

#include <inttypes.h>
#include <string.h>

#include "control/summary.h"
#include "os/text.h"

/* Below these widths, addresses and the less important figures give way. */
#define WIDE_COLUMNS 70
#define NARROW_COLUMNS 44

/* With fewer rows, the parts of RSS give way to the map. */
#define TALL_ROWS 20

#define ADDRESS_COLUMNS 13
#define MOST_MAP_ROWS 16
#define HEAT_LEVELS 4

static const char *tier_style(unsigned tier)
{
    static const char *const styles[] = {"31", "33", "36", "34", "35", "32"};

    return styles[tier % ARRAY_SIZE(styles)];
}

static const char *heat_mark(const struct screen *screen, unsigned level)
{
    static const char *const marks[][HEAT_LEVELS] = {{".", ":", "+", "#"},
                                                     {"\u2591", "\u2592", "\u2593", "\u2588"}};

    return marks[screen->unicode][level];
}

/* Adds a labelled figure to the line, or starts another if it would be cut off. */
static void add_item(struct screen *screen, const char *label, const char *value)
{
    if (screen->column && screen->column + 3 + strlen(label) + strlen(value) > screen->columns)
        screen_newline(screen);
    screen_style(screen, STYLE_DIM);
    screen_print(screen, "%s%s ", screen->column ? "  " : "", label);
    screen_style(screen, STYLE_PLAIN);
    screen_print(screen, "%s", value);
}

static struct figure rate(uint64_t now, uint64_t earlier, uint64_t elapsed_ns)
{
    struct figure figure;

    snprintf(figure.text, sizeof(figure.text), "%.0f/s",
             (double)excess_u64(now, earlier) * NS_PER_S / (double)max_u64(elapsed_ns, 1));
    return figure;
}

static void draw_figures(struct screen *screen, const struct dashboard *board)
{
    const struct status *now = board->status;
    const struct status *then = board->earlier;
    uint64_t elapsed_ns = excess_u64(now->uptime_ns, then->uptime_ns);
    uint64_t saved_bytes = excess_u64(now->managed_bytes, now->resident_bytes);

    screen_style(screen, STYLE_BOLD);
    screen_print(screen, "%d %s", board->process->pid, board->process->name);
    add_item(screen, "tiering", now->state);
    add_item(screen, "engine", now->engine);
    add_item(screen, "policy", now->policy);
    if (*now->choice && strcmp(now->choice, now->policy) != 0)
        add_item(screen, "now", now->choice);
    screen_newline(screen);
    add_item(screen, "managed", figure_bytes(now->managed_bytes).text);
    add_item(screen, "resident", figure_bytes(now->resident_bytes).text);
    add_item(screen, "saved", figure_percent(saved_bytes, now->managed_bytes).text);
    if (now->file_bytes)
        add_item(screen, "on disk", figure_bytes(now->file_bytes).text);
    if (now->fast_bytes)
        add_item(screen, "fast", figure_bytes(now->fast_bytes).text);
    screen_newline(screen);
    add_item(screen, "faults", rate(now->faults, then->faults, elapsed_ns).text);
    add_item(screen, "lost",
             figure_percent(excess_u64(now->lost_ns, then->lost_ns), elapsed_ns).text);
    add_item(screen, "up", rate(now->promotions, then->promotions, elapsed_ns).text);
    add_item(screen, "down", rate(now->demotions, then->demotions, elapsed_ns).text);
    screen_newline(screen);
}

static void draw_period(struct screen *screen, const char *label, struct figure cost,
                        uint64_t p50_ns, uint64_t p99_ns)
{
    add_item(screen, label, cost.text);
    if (p50_ns) {
        add_item(screen, "p50", figure_time(p50_ns).text);
        add_item(screen, "p99", figure_time(p99_ns).text);
    }
    screen_newline(screen);
}

static void draw_costs(struct screen *screen, const struct status *status)
{
    const struct status_outlook *recent = &status->outlook;

    if (recent->recent_ns)
        draw_period(screen, "last minute: CPU",
                    figure_percent(recent->recent_cost_ns, recent->recent_ns),
                    status->recent_fault_p50_ns, status->recent_fault_p99_ns);
    draw_period(screen, "since start: CPU",
                figure_percent(status->lost_ns + status->background_ns, status->uptime_ns),
                status->fault_p50_ns, status->fault_p99_ns);
    if (status->children_ns) {
        screen_print(screen, "children: %" PRIu64 " now, keeping %s; CPU %s", status->children,
                     figure_bytes(status->children_bytes).text,
                     figure_percent(status->children_ns, status->uptime_ns).text);
        screen_newline(screen);
    }
}

static void draw_rss(struct screen *screen, const struct status *status)
{
    struct rss_part parts[RSS_PARTS];
    uint64_t rss_bytes = summary_rss_parts(status, parts);

    add_item(screen, "RSS", figure_bytes(rss_bytes).text);
    for (const struct rss_part *part = parts; part < parts + RSS_PARTS; part++)
        if (part->bytes)
            add_item(screen, part->name, figure_percent(part->bytes, rss_bytes).text);
    screen_newline(screen);
    for (const char *word = summary_limit(status); *word; word += *word == ' ') {
        int length = (int)strcspn(word, " ");

        if (screen->column + 1 + (unsigned)length > screen->columns)
            screen_newline(screen);
        screen_print(screen, "%s%.*s", screen->column ? " " : "", length, word);
        word += length;
    }
    screen_newline(screen);
}

static void draw_bar(struct screen *screen, unsigned tier, double share)
{
    unsigned width = (unsigned)excess_u64(screen->columns, screen->column);

    screen_style(screen, tier_style(tier));
    for (unsigned i = 0; i < width && i < share * width; i++)
        screen_print(screen, "%s", heat_mark(screen, HEAT_LEVELS - 1));
}

static void draw_tiers(struct screen *screen, const struct status *status)
{
    uint64_t name_columns = 0;
    uint64_t all_pages = 0;

    for (unsigned i = 0; i < status->tier_count; i++) {
        name_columns = max_u64(name_columns, strlen(status->tiers[i].name));
        all_pages += status->tiers[i].pages;
    }
    name_columns =
        min_u64(name_columns, screen->columns / (screen->columns < NARROW_COLUMNS ? 5 : 3));
    for (unsigned i = 0; i < status->tier_count; i++) {
        const struct status_tier *tier = &status->tiers[i];
        uint64_t data_bytes = tier->pages * status->page_bytes;

        screen_style(screen, tier_style(i));
        screen_print(screen, "%x %-*.*s", i, (int)name_columns, (int)name_columns, tier->name);
        screen_style(screen, STYLE_PLAIN);
        screen_print(screen, " %10s ", figure_bytes(data_bytes).text);
        if (screen->columns >= WIDE_COLUMNS)
            screen_print(screen, "in %10s ", figure_bytes(tier->bytes).text);
        draw_bar(screen, i, (double)tier->pages / (double)max_u64(all_pages, 1));
        screen_newline(screen);
    }
}

/* Cells that share a character show the tier of most of their pages, and the greatest heat. */
static void draw_cells(struct screen *screen, const struct status_cell *cells, size_t count)
{
    uint64_t pages[MAX_TIERS] = {0};
    unsigned heat = 0;
    unsigned tier = 0;

    for (size_t i = 0; i < count; i++) {
        pages[cells[i].tier] += cells[i].pages;
        if (pages[cells[i].tier] > pages[tier])
            tier = cells[i].tier;
        heat = (unsigned)max_u64(heat, cells[i].heat);
    }
    screen_style(screen, tier_style(tier));
    if (!pages[tier])
        screen_print(screen, " ");
    else if (!heat)
        screen_print(screen, "%x", tier);
    else
        screen_print(screen, "%s", heat_mark(screen, heat * HEAT_LEVELS / (UINT8_MAX + 1)));
}

static void draw_map(struct screen *screen, const struct status_cell *cells, size_t count)
{
    bool has_addresses = screen->columns >= WIDE_COLUMNS;
    size_t width = screen->columns - (has_addresses ? ADDRESS_COLUMNS : 0);
    size_t room = width * min_u64(MOST_MAP_ROWS, excess_u64(screen->rows, screen->row + 1));
    size_t step = room ? (count + room - 1) / room : 0;

    if (!step)
        return;
    screen_style(screen, STYLE_DIM);
    screen_print(screen, screen->columns < NARROW_COLUMNS ? "heat " : "address space: heat ");
    for (unsigned level = 0; level < HEAT_LEVELS; level++)
        screen_print(screen, "%s", heat_mark(screen, level));
    screen_print(screen, ", or tier if idle");
    for (size_t first = 0; first < count; first += step) {
        if (first / step % width == 0) {
            screen_newline(screen);
            screen_style(screen, STYLE_DIM);
            if (has_addresses)
                screen_print(screen, "%012" PRIxPTR " ", cells[first].start);
        }
        draw_cells(screen, cells + first, min_u64(step, count - first));
    }
    screen_newline(screen);
}

void dashboard_process(struct screen *screen, const struct dashboard *board)
{
    draw_figures(screen, board);
    draw_costs(screen, board->status);
    screen_newline(screen);
    if (screen->columns >= NARROW_COLUMNS && screen->rows >= TALL_ROWS) {
        draw_rss(screen, board->status);
        screen_newline(screen);
    }
    draw_tiers(screen, board->status);
    screen_newline(screen);
    draw_map(screen, board->cells, board->cell_count);
}

static void draw_list_line(struct screen *screen, const char *pid, const char *saved,
                           const char *resident, const char *state, const char *policy,
                           const char *name)
{
    screen_print(screen, "%7s %6s ", pid, saved);
    if (screen->columns >= NARROW_COLUMNS)
        screen_print(screen, "%10s ", resident);
    if (screen->columns >= WIDE_COLUMNS)
        screen_print(screen, " %-8s %-11s", state, policy);
    screen_print(screen, " %s", name);
    screen_newline(screen);
}

void dashboard_list_heading(struct screen *screen)
{
    screen_style(screen, STYLE_BOLD);
    draw_list_line(screen, "PID", "SAVED", "RESIDENT", "TIERING", "POLICY", "PROCESS");
}

void dashboard_list_row(struct screen *screen, const struct process *process,
                        const struct status *status, bool is_child)
{
    uint64_t saved_bytes = excess_u64(status->managed_bytes, status->resident_bytes);
    char pid[16], name[sizeof(process->name) + 4];

    snprintf(name, sizeof(name), "%s%s", is_child ? " \\_ " : "", process->name);
    snprintf(pid, sizeof(pid), "%d", process->pid);
    draw_list_line(screen, pid, figure_percent(saved_bytes, status->managed_bytes).text,
                   figure_bytes(status->resident_bytes).text, status->state, status->policy, name);
}
