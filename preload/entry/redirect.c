/*
 * Puts the library directly on top of libc, for every caller, at no cost for each call.
 *
 * Preloading alone misses code that asks libc itself for a function: RTLD_DEEPBIND, or dlsym on
 * libc's handle. So the loader is given a copy of libc's symbol table, in which the functions that
 * we export have our addresses. One word of libc's data changes, and no page of code.
 *
 * A *wrapper* is a library between us and libc that defines one of those functions, as proxychains
 * does connect. It must see the program's call, and we must see the calls that it makes. So we step
 * aside: our symbol, and whatever is already bound to it, gets the wrapper's address. When the
 * wrapper looks for libc's function, it finds ours.
 *
 * A wrapper may look in its constructor, so ours runs before all others (-z initfirst). No wrapper
 * is ready to be called by then, so the first step is to bind the library's own calls to libc.
 */
#include "preload/base/loaded.h"
#include "preload/entry/entry.h"
#include "preload/entry/retreat.h"
#include "preload/state/obstacle.h"

#include <gnu/lib-names.h>
#include <unistd.h>

#define OWN_SONAME "libinspace.so"

/* An object's symbols, and the copy that is to replace them. */
struct symbols {
    const struct link_map *object;
    const ElfW(Sym) * original;
    ElfW(Sym) * copy;
    size_t count;
};

bool library_is_spare;

static size_t size_of(const struct symbols *symbols)
{
    return symbols->count * sizeof *symbols->copy;
}

static bool copy_symbols(struct symbols *out, const struct link_map *object, ElfW(Sym) * space,
                         size_t capacity)
{
    *out = (struct symbols){object, loaded_table(object, DT_SYMTAB), space,
                            loaded_symbol_count(object)};
    if (out->count == 0 || out->count > capacity ||
        (uintptr_t)out->original != loaded_value(object, DT_SYMTAB))
        return false;
    for (size_t i = 0; i < size_of(out) / sizeof(uint64_t); i++) /* volatile, so not memcpy */
        ((volatile uint64_t *)space)[i] = ((const uint64_t *)out->original)[i];
    return true;
}

static bool use_table(const struct symbols *symbols, const ElfW(Sym) * table)
{
    return loaded_write(&loaded_entry(symbols->object, DT_SYMTAB)->d_un, (uintptr_t)table);
}

static const char *name_of(const struct link_map *object, const ElfW(Sym) * symbol)
{
    return (const char *)loaded_table(object, DT_STRTAB) + symbol->st_name;
}

/* Edits both copies for one of our symbols. Returns whether it has a wrapper. */
static bool plan(const struct symbols *ours, size_t index, const struct symbols *libc)
{
    const ElfW(Sym) *symbol = &ours->original[index];
    const char *name = name_of(ours->object, symbol);

    if (symbol->st_shndx == SHN_UNDEF || !loaded_function(libc->object, name))
        return false;
    for (size_t i = 0; (i = loaded_find(libc->object, name, i));)
        libc->copy[i].st_value = ours->object->l_addr + symbol->st_value - libc->object->l_addr;

    void *next = REAL(dlsym)(RTLD_NEXT, name);
    if (!next || (next == loaded_function(libc->object, name) && !library_is_spare))
        return false;
    ours->copy[index].st_value = (uintptr_t)next - ours->object->l_addr;
    return true;
}

/* Gives the address that a reference to `name` should have, in place of the one that it has. */
typedef uintptr_t binding_rule(const void *context, const char *name, uintptr_t bound);

static bool rebind_table(const struct link_map *object, ElfW(Sxword) tag, ElfW(Sxword) size_tag,
                         binding_rule *rule, const void *context)
{
    const ElfW(Rela) *relocations = loaded_table(object, tag);
    const ElfW(Sym) *symbols = loaded_table(object, DT_SYMTAB);
    size_t count = loaded_value(object, size_tag) / sizeof *relocations;

    for (size_t i = 0; i < count; i++) {
        size_t index = ELF64_R_SYM(relocations[i].r_info);
        uintptr_t *slot = (uintptr_t *)(object->l_addr + relocations[i].r_offset);

        if (index == 0 || relocations[i].r_offset % sizeof *slot != 0)
            continue;

        uintptr_t address = rule(context, name_of(object, &symbols[index]), *slot);
        if (address != *slot && !loaded_write(slot, address))
            return false;
    }
    return true;
}

static bool rebind(const struct link_map *object, binding_rule *rule, const void *context)
{
    return rebind_table(object, DT_RELA, DT_RELASZ, rule, context) &&
           rebind_table(object, DT_JMPREL, DT_PLTRELSZ, rule, context);
}

static uintptr_t to_wrapper(const void *context, const char *name, uintptr_t bound)
{
    const struct symbols *ours = context;
    size_t index = loaded_find(ours->object, name, 0);
    uintptr_t base = ours->object->l_addr;

    return bound == base + ours->original[index].st_value ? base + ours->copy[index].st_value
                                                          : bound;
}

/* The allocator stays the program's: libc allocates from it for us, and we ask if it is ready. */
static uintptr_t to_libc_itself(const void *context, const char *name, uintptr_t bound)
{
    const struct link_map *libc = context;
    bool stays = (bound >= libc->l_addr && bound < (uintptr_t)libc->l_ld) ||
                 loaded_names_match(name, "malloc") || loaded_names_match(name, "free");

    return stays ? bound : (uintptr_t)loaded_function(libc, name) ?: bound;
}

static bool step_aside(const struct symbols *ours)
{
    for (const struct link_map *object = _r_debug.r_map; object; object = object->l_next)
        if (object != ours->object && !rebind(object, to_wrapper, ours))
            return false;
    return use_table(ours, ours->copy);
}

/* Of the objects that ask to start first, the loader chooses the last. */
static bool started_first(const struct link_map *self)
{
    for (const struct link_map *object = self->l_next; object; object = object->l_next)
        if (loaded_value(object, DT_FLAGS_1) & DF_1_INITFIRST)
            return false;
    return true;
}

static bool redirect(const struct link_map *self, const struct link_map *libc_object)
{
    /* Twice what is needed today. Pages that are not used cost nothing. */
    static ElfW(Sym) own_space[512], libc_space[6144];
    struct symbols ours, libc;
    bool has_wrapper = false;

    if (!copy_symbols(&ours, self, own_space, sizeof own_space / sizeof *own_space) ||
        !copy_symbols(&libc, libc_object, libc_space, sizeof libc_space / sizeof *libc_space))
        return false;
    for (size_t i = 0; i < ours.count; i++)
        has_wrapper |= plan(&ours, i, &libc);

    if (library_is_spare)
        return step_aside(&ours);
    if (!has_wrapper)
        return use_table(&libc, libc.copy);
    if (!started_first(self) || !use_table(&libc, libc.copy))
        return false;
    if (step_aside(&ours))
        return true;
    use_table(&libc, libc.original);
    return false;
}

__attribute__((constructor(START_REDIRECT))) static void load(int count, char **arguments,
                                                              char **environment)
{
    const struct link_map *self = loaded_self();
    const struct link_map *libc = self ? loaded_after(self, LIBC_SO) : NULL;

    (void)count;
    (void)arguments;
    /* libc's own constructor, which does the same, has yet to run. */
    if (!environ)
        environ = environment;
    library_is_spare = libc && loaded_after(self, OWN_SONAME);
    if (library_is_spare)
        obstacle_set(REASON_OFF);
    real_resolve_in(libc);
    if (!libc || !rebind(self, to_libc_itself, libc) || !redirect(self, libc)) {
        real_resolve_in(NULL);
        retreat(REASON_LIBC_BYPASSED);
    }
}
