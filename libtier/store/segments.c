#include "store/segments.h"

#include <errno.h>
#include <string.h>

#include "os/mem.h"
#include "store/direct_file.h"

/* A block is large enough to be a mapping of its own, and so goes back to the kernel when freed. */
#define BLOCK_ENTRIES 16384
#define BLOCK_BYTES (BLOCK_ENTRIES * sizeof(struct entry))

#define FIRST_CAPACITY 64

/* Returns the array with room for `index`, or NULL with the old one intact. */
static void *with_room(void *array, uint32_t *capacity, uint32_t index, size_t item_bytes)
{
    uint32_t grown = *capacity ? 2 * *capacity : FIRST_CAPACITY;

    if (index < *capacity)
        return array;
    array = mem_grow(array, *capacity * item_bytes, grown * item_bytes);
    if (array)
        *capacity = grown;
    return array;
}

struct entry *segments_entry(const struct segments *log, uint64_t place)
{
    return &log->entry_blocks[place / BLOCK_ENTRIES][place % BLOCK_ENTRIES];
}

size_t segment_disk_bytes(size_t used_bytes)
{
    return align_up(used_bytes, DIRECT_BLOCK_BYTES);
}

uint64_t segments_bytes_after(const struct segments *log, size_t bytes)
{
    /* Up to three buffers are each rounded up to a block: the sealed, the open and the next. */
    return log->disk_bytes + log->buffered_bytes + bytes + 3UL * DIRECT_BLOCK_BYTES;
}

/* Makes sure that the list of free entries is not empty. */
static bool reserve_entry(struct segments *log)
{
    uint32_t next = log->last_entry + 1;
    struct entry **blocks;

    if (log->free_entries)
        return true;
    blocks = next ? with_room(log->entry_blocks, &log->block_capacity, next / BLOCK_ENTRIES,
                              sizeof(struct entry *))
                  : NULL;
    if (!blocks)
        return false;
    log->entry_blocks = blocks;
    if (!blocks[next / BLOCK_ENTRIES])
        blocks[next / BLOCK_ENTRIES] = mem_alloc(BLOCK_BYTES);
    if (!blocks[next / BLOCK_ENTRIES])
        return false;
    log->free_entries = log->last_entry = next;
    return true;
}

static bool open_segment(struct segments *log)
{
    char *buffer;

    if (!log->free_segments) {
        struct segment *list =
            with_room(log->list, &log->segment_capacity, log->last_segment + 1, sizeof(*list));

        if (!list)
            return false;
        log->list = list;
        log->free_segments = ++log->last_segment;
    }
    buffer = mem_map(log->segment_bytes);
    if (!buffer)
        return false;
    log->open = log->free_segments;
    log->free_segments = log->list[log->open].next_free;
    log->list[log->open] = (struct segment){.state = SEGMENT_OPEN, .buffer = buffer};
    return true;
}

/* Copies a payload to the end of the log, and points the entry at it. */
static int append(struct segments *log, uint32_t place, const char *payload, size_t bytes)
{
    struct entry *entry = segments_entry(log, place);
    struct segment *segment;
    uint32_t *members;

    if (log->open && log->list[log->open].used_bytes + bytes > log->segment_bytes) {
        if (log->sealed)
            return -EAGAIN;
        log->sealed = log->open;
        log->list[log->sealed].state = SEGMENT_SEALED;
        log->open = NO_SEGMENT;
    }
    if (!log->open && !open_segment(log))
        return -ENOMEM;
    segment = &log->list[log->open];
    members = with_room(segment->members, &segment->member_capacity, segment->member_count,
                        sizeof(*members));
    if (!members)
        return -ENOMEM;
    segment->members = members;
    members[segment->member_count++] = place;
    memcpy(segment->buffer + segment->used_bytes, payload, bytes);
    entry->segment = log->open;
    entry->offset = segment->used_bytes;
    segment->used_bytes += (uint32_t)bytes;
    segment->live_bytes += (uint32_t)bytes;
    log->buffered_bytes += bytes;
    return 0;
}

int64_t segments_add(struct segments *log, const struct medium_object *object)
{
    struct entry *entry;
    uint32_t place, next_free;
    int error;

    if (!reserve_entry(log))
        return -ENOMEM;
    place = log->free_entries;
    entry = segments_entry(log, place);
    next_free = entry->offset;
    error = append(log, place, object->payload, object->bytes);
    if (error)
        return error;
    log->free_entries = next_free;
    entry->checksum = object->checksum;
    entry->bytes = (uint16_t)object->bytes;
    entry->references = 1;
    log->live_bytes += object->bytes;
    return place;
}

static void vacate(struct segment *segment, size_t bytes, uint64_t clock)
{
    segment->live_bytes -= (uint32_t)bytes;
    segment->emptied_at = clock;
}

int segments_move(struct segments *log, uint32_t place, const char *payload, uint64_t clock)
{
    const struct entry was = *segments_entry(log, place);
    int error = append(log, place, payload, was.bytes);

    if (!error)
        vacate(&log->list[was.segment], was.bytes, clock);
    return error;
}

void segments_release(struct segments *log, uint64_t place, uint64_t clock)
{
    struct entry *entry = segments_entry(log, place);

    if (--entry->references)
        return;
    vacate(&log->list[entry->segment], entry->bytes, clock);
    log->live_bytes -= entry->bytes;
    *entry = (struct entry){.segment = NO_SEGMENT, .offset = log->free_entries};
    log->free_entries = (uint32_t)place;
}

char *segments_note_written(struct segments *log, unsigned file, uint64_t clock)
{
    struct segment *segment = &log->list[log->sealed];
    char *buffer = segment->buffer;

    segment->state = SEGMENT_WRITTEN;
    segment->buffer = NULL;
    segment->file = file;
    segment->written_at = clock;
    log->buffered_bytes -= segment->used_bytes;
    log->disk_bytes += segment_disk_bytes(segment->used_bytes);
    log->sealed = NO_SEGMENT;
    return buffer;
}

void segments_free(struct segments *log, uint32_t number)
{
    struct segment *segment = &log->list[number];

    if (segment->state == SEGMENT_WRITTEN) {
        log->disk_bytes -= segment_disk_bytes(segment->used_bytes);
    } else {
        mem_unmap(segment->buffer, log->segment_bytes);
        log->buffered_bytes -= segment->used_bytes;
        *(segment->state == SEGMENT_OPEN ? &log->open : &log->sealed) = NO_SEGMENT;
    }
    mem_free(segment->members, segment->member_capacity * sizeof(*segment->members));
    *segment = (struct segment){.state = SEGMENT_FREE, .next_free = log->free_segments};
    log->free_segments = number;
}

void segments_clear(struct segments *log)
{
    for (uint32_t number = 1; number <= log->last_segment; number++)
        if (log->list[number].state != SEGMENT_FREE)
            segments_free(log, number);
    for (uint32_t block = 0; block < log->block_capacity; block++)
        mem_free(log->entry_blocks[block], BLOCK_BYTES);
    mem_free(log->entry_blocks, log->block_capacity * sizeof(struct entry *));
    mem_free(log->list, log->segment_capacity * sizeof(*log->list));
    log->list = NULL;
    log->entry_blocks = NULL;
    log->last_segment = log->segment_capacity = log->free_segments = 0;
    log->last_entry = log->block_capacity = log->free_entries = 0;
    log->live_bytes = 0;
}
