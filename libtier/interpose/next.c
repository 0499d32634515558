#include "interpose/next.h"

#include <errno.h>
#include <link.h>
#include <string.h>
#include <sys/mman.h>

#include "os/sys.h"

#define VERSION_HIDDEN 0x8000 /* in DT_VERSYM: kept for old programs only */

#define MAX_WRAPPERS 1024

struct symbols {
    const Elf64_Sym *table;
    const char *names;
    const Elf64_Half *versions;
    const uint32_t *gnu_hash;
    const uint32_t *sysv_hash;
};

/* The entries of libc's symbol table that next_redirect_libc() has changed, as they were. */
static struct redirection {
    const Elf64_Sym *symbol;
    Elf64_Addr value;
} redirections[MAX_WRAPPERS];
static atomic_size_t redirection_count;

static Elf64_Addr true_value(const Elf64_Sym *symbol)
{
    Elf64_Addr value = __atomic_load_n(&symbol->st_value, __ATOMIC_ACQUIRE);

    for (size_t at = 0; at < redirection_count; at++)
        if (redirections[at].symbol == symbol)
            return redirections[at].value;
    return value;
}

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

static struct symbols symbols_of(const struct link_map *object)
{
    return (struct symbols){dynamic_entry(object, DT_SYMTAB), dynamic_entry(object, DT_STRTAB),
                            dynamic_entry(object, DT_VERSYM), dynamic_entry(object, DT_GNU_HASH),
                            dynamic_entry(object, DT_HASH)};
}

static bool defines(const struct symbols *symbols, uint32_t index, const char *name)
{
    return symbols->table && symbols->names && symbols->table[index].st_shndx != SHN_UNDEF &&
           strcmp(symbols->names + symbols->table[index].st_name, name) == 0;
}

/* The default version, if there is one. */
static const Elf64_Sym *find_symbol(const struct symbols *symbols, const char *name)
{
    const Elf64_Sym *found = NULL;
    uint32_t index, end;

    for (find_candidates(symbols, name, &index, &end); index < end; index++)
        if (defines(symbols, index, name) &&
            (!found || !symbols->versions || !(symbols->versions[index] & VERSION_HIDDEN)))
            found = &symbols->table[index];
    return found;
}

static void *find_in(const struct link_map *object, const char *name)
{
    const struct symbols symbols = symbols_of(object);
    const Elf64_Sym *found = find_symbol(&symbols, name);
    uintptr_t address;

    if (!found)
        return NULL;
    address = object->l_addr + true_value(found);
    return ELF64_ST_TYPE(found->st_info) == STT_GNU_IFUNC ? cpu_resolve_indirect(address)
                                                          : (void *)address;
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

/* Every version of `name` that is the very function which our wrapper calls now leads to ours. */
static void redirect(const struct link_map *libc, const char *name, uintptr_t wrapper)
{
    const struct symbols symbols = symbols_of(libc);
    uintptr_t wrapped = (uintptr_t)find_after_us(name);
    uint32_t index, end;

    for (find_candidates(&symbols, name, &index, &end); index < end; index++) {
        Elf64_Sym *symbol = (Elf64_Sym *)&symbols.table[index];

        if (!defines(&symbols, index, name) || ELF64_ST_TYPE(symbol->st_info) != STT_FUNC ||
            libc->l_addr + symbol->st_value != wrapped || redirection_count == MAX_WRAPPERS)
            continue;
        redirections[redirection_count] = (struct redirection){symbol, symbol->st_value};
        redirection_count++;
        __atomic_store_n(&symbol->st_value, wrapper - libc->l_addr, __ATOMIC_RELEASE);
    }
}

/* The table has no length. It ends with the last chain of the hash table. */
static uint32_t count_symbols(const struct symbols *symbols)
{
    const uint32_t *header = symbols->gnu_hash;
    const uint32_t *buckets;
    uint32_t last = 0;

    if (!header)
        return symbols->sysv_hash ? symbols->sysv_hash[1] : 0;
    buckets = header + 4 + 2 * (size_t)header[2];
    for (uint32_t bucket = 0; bucket < header[0]; bucket++)
        last = (uint32_t)max_u64(last, buckets[bucket]);
    while (last && !(buckets[header[0] + last - header[1]] & 1))
        last++;
    return last + 1;
}

/* The symbols lie in the first segment, which begins with the ELF header. */
static int first_segment_protection(const struct link_map *object)
{
    const Elf64_Ehdr *header = (const Elf64_Ehdr *)object->l_addr;
    const Elf64_Phdr *segment = (const Elf64_Phdr *)(object->l_addr + header->e_phoff);

    while (segment->p_type != PT_LOAD)
        segment++;
    return PROT_READ | (segment->p_flags & PF_X ? PROT_EXEC : 0) |
           (segment->p_flags & PF_W ? PROT_WRITE : 0);
}

static void redirect_all(const struct link_map *own, const struct link_map *libc)
{
    const struct symbols ours = symbols_of(own), theirs = symbols_of(libc);
    uintptr_t start = align_down((uintptr_t)theirs.table, sys_page_bytes());
    size_t bytes = (uintptr_t)(theirs.table + count_symbols(&theirs)) - start;
    int protection = first_segment_protection(libc);

    if (!ours.table || !ours.names || sys(SYS_mprotect, start, bytes, protection | PROT_WRITE) < 0)
        return;
    for (uint32_t index = count_symbols(&ours); index-- > 0;) {
        const Elf64_Sym *symbol = &ours.table[index];
        const char *name = ours.names + symbol->st_name;

        if (ELF64_ST_TYPE(symbol->st_info) == STT_FUNC && find_symbol(&ours, name) == symbol &&
            !(ours.versions && (ours.versions[index] & VERSION_HIDDEN)))
            redirect(libc, name, own->l_addr + symbol->st_value);
    }
    sys(SYS_mprotect, start, bytes, protection);
}

static int redirect_while_locked(struct dl_phdr_info *info, size_t info_bytes, void *done)
{
    const struct link_map *own = own_object();

    (void)info;
    (void)info_bytes;
    /* In a program that has libtier.a, our names cannot be told from its own. */
    for (const struct link_map *object = own == _r_debug.r_map ? NULL : own;
         object && !*(atomic_bool *)done; object = object->l_next)
        if (find_in(object, "gnu_get_libc_version"))
            redirect_all(own, object);
    *(atomic_bool *)done = true;
    return 1;
}

void next_redirect_libc(void)
{
    static atomic_bool done;

    if (!done)
        dl_iterate_phdr(redirect_while_locked, (void *)&done);
}
