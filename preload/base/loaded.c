#include "preload/base/loaded.h"

#include "preload/base/real.h"

#include <sys/auxv.h>
#include <sys/mman.h>
#include <unistd.h>

enum {
    VERSION_HIDDEN = 0x8000,
};

/* Buckets follow the filter, and then a chain word for each symbol from `first_symbol` on. */
struct gnu_hash {
    uint32_t bucket_count;
    uint32_t first_symbol;
    uint32_t filter_size;
    uint32_t filter_shift;
    ElfW(Addr) filter[];
};

struct page {
    uintptr_t word;
    uintptr_t size;
    bool writable;
    bool guarded; /* made read-only after relocation */
};

ElfW(Dyn) * loaded_entry(const struct link_map *object, ElfW(Sxword) tag)
{
    for (ElfW(Dyn) *entry = object->l_ld; entry && entry->d_tag != DT_NULL; entry++)
        if (entry->d_tag == tag)
            return entry;
    return NULL;
}

size_t loaded_value(const struct link_map *object, ElfW(Sxword) tag)
{
    const ElfW(Dyn) *entry = loaded_entry(object, tag);

    return entry ? entry->d_un.d_val : 0;
}

/* The loader turns offsets into addresses, unless the section is read-only, as the vDSO's is. */
const void *loaded_table(const struct link_map *object, ElfW(Sxword) tag)
{
    uintptr_t value = loaded_value(object, tag);
    bool is_offset = value != 0 && value < object->l_addr && value <= UINT32_MAX;

    return (const void *)(is_offset ? object->l_addr + value : value);
}

const struct link_map *loaded_self(void)
{
    const struct link_map *object = _r_debug.r_map;

    while (object && object->l_ld != _DYNAMIC)
        object = object->l_next;
    return object;
}

bool loaded_names_match(const char *one, const char *other)
{
    for (; *one && *one == *other; one++)
        other++;
    return *one == *other;
}

static bool is_named(const struct link_map *object, size_t string, const char *name)
{
    return loaded_names_match((const char *)loaded_table(object, DT_STRTAB) + string, name);
}

const struct link_map *loaded_after(const struct link_map *object, const char *soname)
{
    while ((object = object->l_next))
        if (loaded_entry(object, DT_SONAME) &&
            is_named(object, loaded_value(object, DT_SONAME), soname))
            break;
    return object;
}

static const uint32_t *buckets(const struct gnu_hash *table)
{
    return (const uint32_t *)&table->filter[table->filter_size];
}

/* The symbol's hash, with the low bit set if it is the last of its bucket. */
static uint32_t chain_word(const struct gnu_hash *table, size_t index)
{
    return buckets(table)[table->bucket_count + index - table->first_symbol];
}

size_t loaded_symbol_count(const struct link_map *object)
{
    const struct gnu_hash *table = loaded_table(object, DT_GNU_HASH);
    size_t last = 0;

    for (size_t i = 0; table && i < table->bucket_count; i++)
        last = buckets(table)[i] > last ? buckets(table)[i] : last;
    if (last == 0)
        return 0;
    while (!(chain_word(table, last) & 1))
        last++;
    return last + 1;
}

size_t loaded_find(const struct link_map *object, const char *name, size_t previous)
{
    const struct gnu_hash *table = loaded_table(object, DT_GNU_HASH);
    const ElfW(Sym) *symbols = loaded_table(object, DT_SYMTAB);
    uint32_t hash = 5381;

    if (!table || !symbols || table->bucket_count == 0)
        return 0;
    for (const char *letter = name; *letter; letter++)
        hash = hash * 33 + (uint8_t)*letter;
    for (size_t i = buckets(table)[hash % table->bucket_count]; i != 0; i++) {
        if (i > previous && (chain_word(table, i) | 1) == (hash | 1) &&
            symbols[i].st_shndx != SHN_UNDEF && is_named(object, symbols[i].st_name, name))
            return i;
        if (chain_word(table, i) & 1)
            break;
    }
    return 0;
}

bool loaded_defines(const struct link_map *object, const char *name)
{
    const uint32_t *table = loaded_table(object, DT_HASH); /* its second word counts the symbols */
    const ElfW(Sym) *symbols = loaded_table(object, DT_SYMTAB);

    if (loaded_entry(object, DT_GNU_HASH))
        return loaded_find(object, name, 0) != 0;
    for (size_t i = 1; table && symbols && i < table[1]; i++)
        if (symbols[i].st_shndx != SHN_UNDEF && is_named(object, symbols[i].st_name, name))
            return true;
    return false;
}

/* libc has several of each string function, and chooses one for the processor. */
static void *choose_variant(uintptr_t resolver)
{
    return ((void *(*)(unsigned long))resolver)(REAL(getauxval)(AT_HWCAP));
}

void *loaded_function(const struct link_map *object, const char *name)
{
    const ElfW(Sym) *symbols = loaded_table(object, DT_SYMTAB);
    const ElfW(Versym) *versions = loaded_table(object, DT_VERSYM);

    for (size_t i = 0; (i = loaded_find(object, name, i));) {
        uintptr_t address = object->l_addr + symbols[i].st_value;

        if (versions && (versions[i] & VERSION_HIDDEN))
            continue;
        if (ELF64_ST_TYPE(symbols[i].st_info) == STT_GNU_IFUNC)
            return choose_variant(address);
        if (ELF64_ST_TYPE(symbols[i].st_info) == STT_FUNC)
            return (void *)address;
    }
    return NULL;
}

static int find_page(struct dl_phdr_info *object, size_t size, void *context)
{
    struct page *page = context;

    (void)size;
    for (size_t i = 0; i < object->dlpi_phnum; i++) {
        const ElfW(Phdr) *segment = &object->dlpi_phdr[i];
        uintptr_t start = object->dlpi_addr + segment->p_vaddr;

        if (segment->p_type == PT_LOAD && page->word - start < segment->p_memsz)
            page->writable = segment->p_flags & PF_W;
        if (segment->p_type == PT_GNU_RELRO)
            page->guarded |= (page->word | (page->size - 1)) - start < segment->p_memsz;
    }
    return page->writable;
}

bool loaded_write(void *word, uintptr_t value)
{
    struct page page = {.word = (uintptr_t)word, .size = (uintptr_t)REAL(getpagesize)()};
    uintptr_t start = page.word - page.word % page.size;

    if (!REAL(dl_iterate_phdr)(find_page, &page) ||
        (page.guarded && kernel(mprotect, start, page.size, PROT_READ | PROT_WRITE) < 0))
        return false;
    *(volatile uintptr_t *)word = value;
    if (page.guarded)
        kernel(mprotect, start, page.size, PROT_READ);
    return true;
}
