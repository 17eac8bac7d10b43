/* A 64-bit little-endian ELF file, mapped for reading. Whatever lies outside it reads as empty. */
#pragma once

#include "proto/bytes.h"

#include <elf.h>
#include <glib.h>
#include <stdbool.h>

struct elf_file {
    GMappedFile *mapping;
    struct bytes contents;
    Elf64_Ehdr header;
};

/* False if it is unreadable, or no such file. */
bool elf_open(struct elf_file *file, const char *path);
void elf_close(struct elf_file *file);

/* Each run of machine code, as struct bytes: sections, or segments if it has no sections. */
GArray *elf_code(const struct elf_file *file);

/* Whether the name of any symbol holds `text`. */
bool elf_mentions(const struct elf_file *file, const char *text);

/* Whether the name of any symbol holds `text`, and after that `more`. */
bool elf_mentions_both(const struct elf_file *file, const char *text, const char *more);
