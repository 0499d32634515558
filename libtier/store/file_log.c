#include "store/file_log.h"

#include <errno.h>

#include "os/log.h"
#include "os/mem.h"
#include "os/sys.h"

/* Large enough for a drive's full speed, and small enough to hold two of in memory. */
#define SEGMENT_BYTES MIB

/* A small tier gets smaller segments, or most of it would stay in the two buffers. */
#define MIN_SEGMENTS 16
#define MIN_SEGMENT_PAGES 2

/*
 * Live objects are copied out of a segment only while the file is more than this many tenths of
 * the live data. Such a file has a segment that is emptier than that in proportion.
 */
#define SPACE_TENTHS 14

/* The emptiest of this many segments is cleaned. Reads wait while they are compared. */
#define WINDOW_SEGMENTS 256

/* Cleaning a segment frees at least 2/7 of one, so this many keep up with one write. */
#define CLEANINGS_PER_FLUSH 4

/* A fork waits for a round of reclaim. */
#define RECLAIM_NS (50 * NS_PER_MS)

#define RETRY_NS NS_PER_S

void file_log_open(struct file_log *log, const char *directory, uint64_t limit_bytes)
{
    size_t page_bytes = sys_page_bytes();
    const char *cause;

    log->directory = directory;
    log->limit_bytes = limit_bytes ? limit_bytes : UINT64_MAX;
    log->segments.segment_bytes =
        max_u64(align_down(min_u64(SEGMENT_BYTES, log->limit_bytes / MIN_SEGMENTS), page_bytes),
                MIN_SEGMENT_PAGES * page_bytes);
    cause = direct_file_open(&log->files[0].direct, directory);
    if (!cause)
        return;
    log_warn("cannot open the file tier in %s: %s. It stays empty, and the other tiers go on",
             directory, cause);
    log->own = MAX_LOG_FILES;
    log->limit_bytes = 0;
}

static void close_file(struct log_file *file)
{
    direct_file_close(&file->direct);
    lease_give_up(file->lease);
    file->lease = NULL;
}

void file_log_close(struct file_log *log)
{
    for (unsigned i = 0; i < MAX_LOG_FILES; i++)
        close_file(&log->files[i]);
    leases_destroy(&log->leases);
    segments_clear(&log->segments);
}

uint64_t file_log_offset(const struct file_log *log, uint32_t segment)
{
    return (uint64_t)(segment - 1) * log->segments.segment_bytes;
}

static void note_failure(struct file_log *log, const char *what, int error)
{
    log->retry_ns = sys_now_ns() + RETRY_NS;
    if (!log->warned)
        log_warn("cannot %s the file tier in %s: %s. Pages stay in memory while that lasts", what,
                 log->directory, sys_error_text(error));
    log->warned = true;
}

static bool write_sealed(struct file_log *log)
{
    struct segments *segments = &log->segments;
    uint64_t began_ns = sys_now_ns();
    struct segment sealed = {0};
    uint32_t number;
    size_t bytes;
    int error;

    lock_acquire(&log->lock);
    if (segments->sealed && !segments->list[segments->sealed].live_bytes)
        segments_free(segments, segments->sealed);
    number = segments->sealed;
    if (number)
        sealed = segments->list[number];
    lock_release(&log->lock);
    if (!number) {
        log->failing = false;
        return true;
    }
    bytes = segment_disk_bytes(sealed.used_bytes);
    if (began_ns < log->retry_ns || segments->disk_bytes + bytes > log->limit_bytes)
        return false;
    if (log->own == MAX_LOG_FILES) {
        note_failure(log, "give a forked child its own part of", log->own_error);
        log->retry_ns = UINT64_MAX;
        log->failing = true;
        return false;
    }
    error = direct_file_write(&log->files[log->own].direct, sealed.buffer, bytes,
                              file_log_offset(log, number));
    log->failing = error;
    if (error) {
        direct_file_punch(&log->files[log->own].direct, bytes, file_log_offset(log, number));
        note_failure(log, "write to", error);
        return false;
    }
    lock_acquire(&log->lock);
    segments_note_written(segments, log->own, log->leases.clock);
    log->files[log->own].segment_count++;
    lock_release(&log->lock);
    mem_unmap(sealed.buffer, segments->segment_bytes);
    log->written_bytes += bytes;
    log->write_ns += sys_now_ns() - began_ns;
    return true;
}

bool file_log_write(struct file_log *log)
{
    bool written;

    lock_acquire(&log->writer);
    written = write_sealed(log);
    lock_release(&log->writer);
    return written;
}

/* Only a file's writer can free part of it, so copying out of an inherited file gains nothing. */
static bool is_reclaimable(const struct file_log *log, const struct segment *segment, bool may_copy)
{
    if (segment->state != SEGMENT_WRITTEN || segment->readers)
        return false;
    if (segment->file != log->own)
        return !segment->live_bytes;
    if (!segment->live_bytes)
        return !leases_cover(&log->leases, segment->written_at, segment->emptied_at);
    return may_copy && (uint64_t)segment->live_bytes * SPACE_TENTHS < segment->used_bytes * 10UL &&
           !leases_cover(&log->leases, segment->written_at, UINT64_MAX);
}

/* The emptiest reclaimable segment in the window at the hand, which then moves on. */
static uint32_t choose_victim(struct file_log *log, bool may_copy)
{
    const struct segments *segments = &log->segments;
    uint32_t victim = NO_SEGMENT;
    uint32_t end;

    lock_acquire(&log->lock);
    may_copy = may_copy && segments->disk_bytes * 10 > segments->live_bytes * SPACE_TENTHS;
    end = (uint32_t)min_u64(log->hand + WINDOW_SEGMENTS, segments->last_segment);
    for (uint32_t number = log->hand + 1; number <= end; number++)
        if (is_reclaimable(log, &segments->list[number], may_copy) &&
            (!victim || segments->list[number].live_bytes < segments->list[victim].live_bytes))
            victim = number;
    log->hand = end < segments->last_segment ? end : 0;
    lock_release(&log->lock);
    return victim;
}

static int move_member(struct file_log *log, uint32_t victim, uint32_t place, const char *content)
{
    const struct entry *entry;
    int error = 0;

    lock_acquire(&log->lock);
    entry = segments_entry(&log->segments, place);
    if (entry->segment == victim)
        error = segments_move(&log->segments, place, content + entry->offset, log->leases.clock);
    lock_release(&log->lock);
    return error;
}

/* Appends a segment's live objects to the log. Their checksums go along, to be checked on use. */
static int evacuate(struct file_log *log, uint32_t victim, const struct segment *segment)
{
    size_t bytes = segment_disk_bytes(segment->used_bytes);
    char *content = mem_map(bytes);
    int error;

    if (!content)
        return -ENOMEM;
    error = direct_file_read(&log->files[log->own].direct, content, bytes,
                             file_log_offset(log, victim));
    if (error)
        note_failure(log, "compact", error);
    for (uint32_t i = 0; !error && i < segment->member_count; i++)
        do
            error = move_member(log, victim, segment->members[i], content);
        while (error == -EAGAIN && write_sealed(log));
    mem_unmap(content, bytes);
    return error;
}

static struct segment look_at(struct file_log *log, uint32_t number)
{
    struct segment segment;

    lock_acquire(&log->lock);
    segment = log->segments.list[number];
    lock_release(&log->lock);
    return segment;
}

/* A segment without live objects gains no readers, so what this sees of it stays true. */
static bool reclaim(struct file_log *log, uint32_t victim)
{
    struct segment segment = look_at(log, victim);
    struct log_file *file = &log->files[segment.file];

    if (segment.live_bytes && evacuate(log, victim, &segment) < 0)
        return false;
    if (look_at(log, victim).readers)
        return true;
    if (segment.file == log->own && direct_file_punch(&file->direct, log->segments.segment_bytes,
                                                      file_log_offset(log, victim)) < 0)
        return false;
    lock_acquire(&log->lock);
    segments_free(&log->segments, victim);
    file->segment_count--;
    lock_release(&log->lock);
    if (segment.file != log->own && !file->segment_count)
        close_file(file);
    return true;
}

/* Stops at either bound, or after a whole round of the windows that has found nothing. */
static void reclaim_some(struct file_log *log, uint64_t most_segments, uint64_t deadline_ns)
{
    uint64_t windows;
    uint64_t empty_windows = 0;

    lock_acquire(&log->lock);
    windows = log->segments.last_segment / WINDOW_SEGMENTS + 1;
    lock_release(&log->lock);
    leases_expire(&log->leases);
    while (most_segments && empty_windows <= windows) {
        uint32_t victim = choose_victim(log, write_sealed(log) && sys_now_ns() >= log->retry_ns);

        empty_windows = victim ? 0 : empty_windows + 1;
        most_segments -= victim != NO_SEGMENT;
        if (victim && (!reclaim(log, victim) || sys_now_ns() >= deadline_ns))
            break;
    }
    write_sealed(log);
}

void file_log_flush(struct file_log *log)
{
    bool has_sealed;

    lock_acquire(&log->lock);
    has_sealed = log->segments.sealed;
    lock_release(&log->lock);
    if (!has_sealed)
        return;
    /* Waiting for another writer keeps several movers from outrunning the cleaning. */
    lock_acquire(&log->writer);
    if (write_sealed(log) &&
        log->segments.disk_bytes * 10 > log->segments.live_bytes * SPACE_TENTHS)
        reclaim_some(log, CLEANINGS_PER_FLUSH, UINT64_MAX);
    lock_release(&log->writer);
}

/* Frees a log without objects in one step, however large it is. */
static void clear_if_dead(struct file_log *log)
{
    struct segments *segments = &log->segments;
    uint64_t own_bytes = 0;
    bool dead;

    leases_expire(&log->leases);
    lock_acquire(&log->lock);
    if (segments->open && !segments->list[segments->open].live_bytes)
        segments_free(segments, segments->open);
    dead = segments->last_segment && !segments->live_bytes && !log->leases.count;
    if (dead) {
        own_bytes = segments->last_segment * segments->segment_bytes;
        segments_clear(segments);
        log->hand = 0;
        for (unsigned i = 0; i < MAX_LOG_FILES; i++)
            log->files[i].segment_count = 0;
    }
    lock_release(&log->lock);
    for (unsigned i = 0; dead && i < MAX_LOG_FILES; i++) {
        if (i == log->own)
            direct_file_punch(&log->files[i].direct, own_bytes, 0);
        else
            close_file(&log->files[i]);
    }
}

void file_log_reclaim(struct file_log *log)
{
    lock_acquire(&log->writer);
    clear_if_dead(log);
    reclaim_some(log, UINT64_MAX, sys_now_ns() + RECLAIM_NS);
    lock_release(&log->writer);
}

void file_log_before_fork(struct file_log *log)
{
    log->leased = log->own < MAX_LOG_FILES && log->files[log->own].segment_count;
    if (log->leased && !leases_grant(&log->leases))
        log_warn_once("without System V shared memory the end of a forked child cannot be seen, so "
                      "the file tier keeps the disk space that a child could read");
}

/* A child opens its file at the fork. By its first write it may not reach the directory. */
static void open_own_file(struct file_log *log)
{
    const struct direct_file like = log->files[log->own].direct;
    unsigned unused = 0;

    if (log->leased)
        log->files[log->own].lease = leases_inherit(&log->leases);
    else
        close_file(&log->files[log->own]);
    log->leases.count = 0;
    while (unused < MAX_LOG_FILES && log->files[unused].direct.is_open)
        unused++;
    log->own_error = unused < MAX_LOG_FILES
                         ? direct_file_open_like(&log->files[unused].direct, &like, log->directory)
                         : -EMFILE;
    log->own = log->own_error ? MAX_LOG_FILES : unused;
}

void file_log_after_fork(struct file_log *log, bool child)
{
    if (!child && log->leased)
        leases_granted(&log->leases);
    if (child && log->own < MAX_LOG_FILES)
        open_own_file(log);
}
