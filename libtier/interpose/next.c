#include "interpose/next.h"

#include <errno.h>
#include <link.h>
#include <string.h>

#define VERSION_HIDDEN 0x8000 /* in DT_VERSYM: kept for old programs only */

struct symbols {
    const Elf64_Sym *table;
    const char *names;
    const Elf64_Half *versions;
    const uint32_t *gnu_hash;
    const uint32_t *sysv_hash;
};

static Elf64_Xword dynamic_value(const struct link_map *object, Elf64_Sxword tag)
{
    for (const Elf64_Dyn *entry = object->l_ld; entry && entry->d_tag != DT_NULL; entry++)
        if (entry->d_tag == tag)
            return entry->d_un.d_val;
    return 0;
}

/* The loader relocates these entries in place, except where they are read-only. */
static const void *dynamic_entry(const struct link_map *object, Elf64_Sxword tag)
{
    Elf64_Addr address = dynamic_value(object, tag);

    return (const void *)(address && address < object->l_addr ? address + object->l_addr : address);
}

/* The stretch of the table, from *first to before *end, in which `name` must be. */
static void find_candidates(const struct symbols *symbols, const char *name, uint32_t *first,
                            uint32_t *end)
{
    const uint32_t *header = symbols->gnu_hash;
    const uint32_t *buckets, *chains;
    uint32_t hash = 5381;

    if (!header) {
        *first = 0;
        *end = symbols->sysv_hash ? symbols->sysv_hash[1] : 0;
        return;
    }
    for (; *name; name++)
        hash = hash * 33 + (unsigned char)*name;
    /* The header: bucket count, first hashed symbol, 64-bit words of Bloom filter, its shift. */
    buckets = header + 4 + 2 * (size_t)header[2];
    chains = buckets + header[0];
    *first = *end = header[0] ? buckets[hash % header[0]] : 0;
    for (bool last = *first == 0; !last; ++*end)
        last = chains[*end - header[1]] & 1;
}

static void *find_in(const struct link_map *object, const char *name)
{
    const struct symbols symbols = {
        dynamic_entry(object, DT_SYMTAB), dynamic_entry(object, DT_STRTAB),
        dynamic_entry(object, DT_VERSYM), dynamic_entry(object, DT_GNU_HASH),
        dynamic_entry(object, DT_HASH)};
    const Elf64_Sym *found = NULL;
    uint32_t index, end;
    void *address;

    if (!symbols.table || !symbols.names)
        return NULL;
    for (find_candidates(&symbols, name, &index, &end); index < end; index++) {
        const Elf64_Sym *symbol = &symbols.table[index];

        if (symbol->st_shndx == SHN_UNDEF || strcmp(symbols.names + symbol->st_name, name) != 0)
            continue;
        if (!found || !symbols.versions || !(symbols.versions[index] & VERSION_HIDDEN))
            found = symbol;
    }
    if (!found)
        return NULL;
    address = (void *)(object->l_addr + found->st_value);
    return ELF64_ST_TYPE(found->st_info) == STT_GNU_IFUNC ? ((void *(*)(void))address)() : address;
}

static void *find_between(const struct link_map *first, const struct link_map *end,
                          const char *name)
{
    void *address = NULL;

    for (const struct link_map *object = first; object != end && !address; object = object->l_next)
        if (!strstr(object->l_name, "linux-vdso")) /* its functions do not set errno */
            address = find_in(object, name);
    return address;
}

/* The loader lists objects in the order in which it searches them. */
static const struct link_map *own_object(void)
{
    const struct link_map *object = _r_debug.r_map;

    while (object && object->l_ld != _DYNAMIC)
        object = object->l_next;
    return object;
}

void *next_overriding(const char *name)
{
    return find_between(_r_debug.r_map, own_object(), name);
}

static void *find_after_us(const char *name)
{
    const struct link_map *own = own_object();

    return own ? find_between(own->l_next, NULL, name) : NULL;
}

static long missing(void)
{
    errno = ENOSYS;
    return -1;
}

/* The walk needs no lock because it ends at libc, before any object that can be unloaded. */
void *next_resolve(struct next *next)
{
    void *address = find_after_us(next->name);

    if (!address)
        address = next_overriding(next->name); /* libc was loaded first */
    if (!address)
        address = missing;
    atomic_store_explicit(&next->address, address, memory_order_relaxed);
    return address;
}

static int find_while_locked(struct dl_phdr_info *info, size_t info_bytes, void *argument)
{
    struct next *next = argument;

    (void)info;
    (void)info_bytes;
    next->address = find_after_us(next->name);
    return 1;
}

void *next_in_any_library(const char *name)
{
    struct next next = {.name = name};

    dl_iterate_phdr(find_while_locked, &next);
    return next.address;
}

void **next_import(uintptr_t base, const char *name)
{
    const struct link_map *object = _r_debug.r_map;
    const Elf64_Rela *imports;
    const Elf64_Sym *table;
    const char *names;

    while (object && object->l_addr != base)
        object = object->l_next;
    if (!object)
        return NULL;
    imports = dynamic_entry(object, DT_JMPREL);
    table = dynamic_entry(object, DT_SYMTAB);
    names = dynamic_entry(object, DT_STRTAB);
    if (!imports || !table || !names)
        return NULL;
    for (size_t i = 0; i < dynamic_value(object, DT_PLTRELSZ) / sizeof(*imports); i++)
        if (strcmp(names + table[ELF64_R_SYM(imports[i].r_info)].st_name, name) == 0)
            return (void **)(base + imports[i].r_offset);
    return NULL;
}
