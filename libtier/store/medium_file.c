/*
 * The medium of a file: a log of objects (see file_log.h). An object is read from its segment's
 * buffer until that has been written, so no data leaves memory before it is on the disk. Checksums
 * stay in memory, where a misdirected write cannot bring a matching one.
 */
#include "store/medium_file.h"

#include <errno.h>
#include <string.h>

#include "os/mem.h"
#include "os/sys.h"
#include "store/file_log.h"

/*
 * The pace for a policy. Growth of the live data is free, since it is written once. Beyond it and
 * a burst, writes may average this rate, which is a third of a drive write a day on 1 TB.
 */
#define PACE_BYTES_PER_S (4 * MIB)
#define BURST_BYTES (256 * MIB)

/* What memory still holds for a page: its entry, and its number among a segment's members. */
#define INDEX_BYTES (sizeof(struct entry) + sizeof(uint32_t))

struct file {
    struct medium medium;
    struct file_log log;
    uint64_t opened_ns;
    _Atomic uint64_t peak_live_bytes;
    struct file *next;
};

/* Changes only where stores are made and destroyed, which is never during a fork. */
static struct file *all_files;

static struct file_log *log_of(struct medium *medium)
{
    return &((struct file *)medium)->log;
}

static struct medium *open_file(const struct store_spec *spec)
{
    struct file *file = mem_alloc(sizeof(*file));

    if (!file)
        return NULL;
    file_log_open(&file->log, spec->directory, spec->limit_bytes);
    file->medium = (struct medium){.type = &medium_file,
                                   .max_bytes = sys_page_bytes(),
                                   .read_ns = file->log.files[0].direct.read_ns};
    file->opened_ns = sys_now_ns();
    file->next = all_files;
    all_files = file;
    return &file->medium;
}

static void close_file(struct medium *medium)
{
    struct file **link = &all_files;

    while (&(*link)->medium != medium)
        link = &(*link)->next;
    *link = (*link)->next;
    file_log_close(log_of(medium));
    mem_free(medium, sizeof(struct file));
}

static size_t exact_bytes(const struct medium *medium, size_t bytes)
{
    (void)medium;
    return bytes;
}

static int64_t try_add(struct file *file, const struct medium_object *object)
{
    struct file_log *log = &file->log;
    int64_t place = -ENOSPC;

    lock_acquire(&log->lock);
    if (segments_bytes_after(&log->segments, object->bytes) <= log->limit_bytes)
        place = segments_add(&log->segments, object);
    file->peak_live_bytes = max_u64(file->peak_live_bytes, log->segments.live_bytes);
    lock_release(&log->lock);
    return place;
}

static int64_t add(struct medium *medium, const struct medium_object *object)
{
    int64_t place;

    do
        place = try_add((struct file *)medium, object);
    while (place == -EAGAIN && file_log_write(log_of(medium)));
    return place == -EAGAIN ? -ENOSPC : place;
}

static void hold(struct medium *medium, uint64_t place)
{
    struct file_log *log = log_of(medium);

    lock_acquire(&log->lock);
    segments_entry(&log->segments, place)->references++;
    lock_release(&log->lock);
}

static void remove_object(struct medium *medium, uint64_t place, size_t bytes)
{
    struct file_log *log = log_of(medium);

    (void)bytes;
    lock_acquire(&log->lock);
    segments_release(&log->segments, place, log->leases.clock);
    lock_release(&log->lock);
}

static uint32_t checksum(struct medium *medium, uint64_t place)
{
    struct file_log *log = log_of(medium);
    uint32_t sum;

    lock_acquire(&log->lock);
    sum = segments_entry(&log->segments, place)->checksum;
    lock_release(&log->lock);
    return sum;
}

/* The part of one segment that holds some objects. */
struct reading {
    uint32_t segment;
    size_t start, end;
    unsigned count;
};

/* Takes in the first objects, for as long as they lie within one read. The log is locked. */
static struct reading gather(const struct file_log *log, struct medium_object *objects,
                             unsigned count, struct medium_scratch scratch)
{
    const struct segments *segments = &log->segments;
    struct reading reading = {segments_entry(segments, objects->place)->segment, .start = SIZE_MAX};
    const struct segment *segment = &segments->list[reading.segment];
    size_t sector_bytes = segment->buffer ? 1 : log->files[segment->file].direct.sector_bytes;

    for (; reading.count < count; reading.count++) {
        const struct entry *entry = segments_entry(segments, objects[reading.count].place);
        size_t start = min_u64(reading.start, align_down(entry->offset, sector_bytes));
        size_t end = max_u64(reading.end, align_up(entry->offset + entry->bytes, sector_bytes));

        if (entry->segment != reading.segment || end - start > scratch.bytes)
            break;
        reading.start = start;
        reading.end = end;
    }
    for (unsigned i = 0; i < reading.count; i++) {
        const struct entry *entry = segments_entry(segments, objects[i].place);

        objects[i].checksum = entry->checksum;
        objects[i].payload = scratch.start + (entry->offset - reading.start);
    }
    return reading;
}

static int read_objects(struct medium *medium, struct medium_object *objects, unsigned count,
                        struct medium_scratch scratch)
{
    struct file_log *log = log_of(medium);
    const struct direct_file *file;
    struct segment *segment;
    struct reading reading;
    int error;

    lock_acquire(&log->lock);
    reading = gather(log, objects, count, scratch);
    segment = &log->segments.list[reading.segment];
    if (segment->buffer) {
        memcpy(scratch.start, segment->buffer + reading.start, reading.end - reading.start);
        lock_release(&log->lock);
        return (int)reading.count;
    }
    file = &log->files[segment->file].direct;
    segment->readers++;
    lock_release(&log->lock);

    error = direct_file_read(file, scratch.start, reading.end - reading.start,
                             file_log_offset(log, reading.segment) + reading.start);

    lock_acquire(&log->lock);
    log->segments.list[reading.segment].readers--;
    lock_release(&log->lock);
    return error ? error : (int)reading.count;
}

static void read_stats(struct medium *medium, double mean_bytes, struct store_stats *stats)
{
    const struct file *file = (struct file *)medium;
    const struct file_log *log = &file->log;
    uint64_t now_ns = sys_now_ns();
    uint64_t allowed_bytes = file->peak_live_bytes + BURST_BYTES +
                             (now_ns - file->opened_ns) / NS_PER_S * PACE_BYTES_PER_S;
    uint64_t room_bytes =
        min_u64(excess_u64(allowed_bytes, log->written_bytes),
                excess_u64(log->limit_bytes, segments_bytes_after(&log->segments, 0)));

    stats->pool_bytes = log->segments.buffered_bytes;
    stats->file_bytes = log->segments.disk_bytes;
    stats->written_bytes = log->written_bytes;
    stats->memory_share = (double)INDEX_BYTES / (double)sys_page_bytes();
    stats->is_full =
        log->failing || segments_bytes_after(&log->segments, sys_page_bytes()) > log->limit_bytes;
    stats->room_pages =
        stats->is_full || now_ns < log->retry_ns ? 0 : (uint64_t)((double)room_bytes / mean_bytes);
    if (stats->written_bytes)
        stats->encode_ns +=
            (uint32_t)((double)log->write_ns * mean_bytes / (double)stats->written_bytes);
}

static void flush(struct medium *medium)
{
    file_log_flush(log_of(medium));
}

static void trim(struct medium *medium)
{
    file_log_reclaim(log_of(medium));
}

void medium_file_before_fork(void)
{
    for (struct file *file = all_files; file; file = file->next)
        file_log_before_fork(&file->log);
}

void medium_file_after_fork(bool child)
{
    for (struct file *file = all_files; file; file = file->next)
        file_log_after_fork(&file->log, child);
}

const struct medium_type medium_file = {
    .open = open_file,
    .close = close_file,
    .slot_bytes = exact_bytes,
    .cost_bytes = exact_bytes,
    .add = add,
    .remove = remove_object,
    .checksum = checksum,
    .read = read_objects,
    .read_stats = read_stats,
    .trim = trim,
    .hold = hold,
    .flush = flush,
};
