#include "interpose/start_image.h"

#include <link.h>
#include <string.h>

struct search {
    uintptr_t addr;
    struct image found;
};

static int match_address(struct dl_phdr_info *object, size_t info_bytes, void *argument)
{
    struct search *search = argument;
    uintptr_t start = UINTPTR_MAX, end = 0;

    (void)info_bytes;
    for (size_t index = 0; index < object->dlpi_phnum; index++) {
        const ElfW(Phdr) *segment = &object->dlpi_phdr[index];

        if (segment->p_type != PT_LOAD)
            continue;
        start = min_u64(start, object->dlpi_addr + segment->p_vaddr);
        end = max_u64(end, object->dlpi_addr + segment->p_vaddr + segment->p_memsz);
    }
    if (search->addr < start || search->addr >= end)
        return 0;
    search->found = (struct image){start, end - start};
    return 1;
}

struct image image_around(uintptr_t addr)
{
    struct search search = {.addr = addr};

    dl_iterate_phdr(match_address, &search);
    return search.found;
}

static bool segment_has_note(uintptr_t start, const ElfW(Phdr) * segment, const char *vendor)
{
    size_t unit = segment->p_align == 8 ? 8 : 4;
    size_t vendor_bytes = strlen(vendor) + 1;

    for (size_t at = 0; at + sizeof(ElfW(Nhdr)) + vendor_bytes <= segment->p_memsz;) {
        const ElfW(Nhdr) *note = (const void *)(start + at);

        if (note->n_namesz >= vendor_bytes && memcmp(note + 1, vendor, vendor_bytes) == 0)
            return true;
        at = align_up(align_up(at + sizeof(*note) + note->n_namesz, unit) + note->n_descsz, unit);
    }
    return false;
}

static int match_note(struct dl_phdr_info *object, size_t info_bytes, void *vendor)
{
    (void)info_bytes;
    for (size_t index = 0; index < object->dlpi_phnum; index++) {
        const ElfW(Phdr) *segment = &object->dlpi_phdr[index];

        if (segment->p_type == PT_NOTE &&
            segment_has_note(object->dlpi_addr + segment->p_vaddr, segment, vendor))
            return 1;
    }
    return 0;
}

bool image_any_has_note(const char *vendor)
{
    return dl_iterate_phdr(match_note, (void *)vendor) != 0;
}
