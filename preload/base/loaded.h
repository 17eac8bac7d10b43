/*
 * The objects that the loader has mapped, and their dynamic symbols.
 *
 * Nothing here calls a function that another library could stand in front of. Such a call would
 * start that library, and a sanitizer's first act is to look up libc's functions.
 */
#pragma once

#include <link.h>
#include <stdbool.h>

/* The entry of the dynamic section with this tag, or NULL. */
ElfW(Dyn) * loaded_entry(const struct link_map *object, ElfW(Sxword) tag);

/* Its value, or what it points to; 0 or NULL if there is none. */
size_t loaded_value(const struct link_map *object, ElfW(Sxword) tag);
const void *loaded_table(const struct link_map *object, ElfW(Sxword) tag);

/* In place of strcmp. */
bool loaded_names_match(const char *one, const char *other);

const struct link_map *loaded_self(void);

/* The first object after `object` with this soname, or NULL. */
const struct link_map *loaded_after(const struct link_map *object, const char *soname);

/* 0 if the object has no GNU hash table, without which nothing is found in it. */
size_t loaded_symbol_count(const struct link_map *object);

/* The index of the next version of `name` after index `previous`, or 0. Start with 0. */
size_t loaded_find(const struct link_map *object, const char *name, size_t previous);

/* This one can also do with the older kind of hash table. */
bool loaded_defines(const struct link_map *object, const char *name);

/* The default version of a function that the object defines, or NULL. */
void *loaded_function(const struct link_map *object, const char *name);

/* Changes a word of some object's data, even if the loader has since made it read-only. */
bool loaded_write(void *word, uintptr_t value);
