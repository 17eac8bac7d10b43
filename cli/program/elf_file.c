#include "cli/program/elf_file.h"

static struct bytes range(const struct elf_file *file, uint64_t offset, uint64_t size)
{
    if (offset > file->contents.size || size > file->contents.size - offset)
        return (struct bytes){0};
    return (struct bytes){file->contents.data + offset, size};
}

static bool read_entry(const struct elf_file *file, uint64_t table, size_t index, void *out,
                       size_t size)
{
    struct bytes entry = range(file, table + index * size, size);

    if (entry.data)
        memcpy(out, entry.data, size);
    return entry.data != NULL;
}

static bool read_section(const struct elf_file *file, size_t index, Elf64_Shdr *out)
{
    return index < file->header.e_shnum &&
           read_entry(file, file->header.e_shoff, index, out, sizeof *out);
}

static bool read_segment(const struct elf_file *file, size_t index, Elf64_Phdr *out)
{
    return index < file->header.e_phnum &&
           read_entry(file, file->header.e_phoff, index, out, sizeof *out);
}

bool elf_open(struct elf_file *file, const char *path)
{
    const unsigned char *ident = file->header.e_ident;

    file->mapping =
        g_file_test(path, G_FILE_TEST_IS_REGULAR) ? g_mapped_file_new(path, FALSE, NULL) : NULL;
    if (!file->mapping)
        return false;
    file->contents = (struct bytes){(const uint8_t *)g_mapped_file_get_contents(file->mapping),
                                    g_mapped_file_get_length(file->mapping)};
    if (read_entry(file, 0, 0, &file->header, sizeof file->header) &&
        memcmp(ident, ELFMAG, SELFMAG) == 0 && ident[EI_CLASS] == ELFCLASS64 &&
        ident[EI_DATA] == ELFDATA2LSB && G_BYTE_ORDER == G_LITTLE_ENDIAN)
        return true;
    elf_close(file);
    return false;
}

void elf_close(struct elf_file *file)
{
    g_clear_pointer(&file->mapping, g_mapped_file_unref);
}

/* A file that lists the same octets again and again gets no more time for it. */
static void add_code(GArray *code, size_t *budget, struct bytes run)
{
    if (run.size == 0 || run.size > *budget)
        return;
    *budget -= run.size;
    g_array_append_val(code, run);
}

GArray *elf_code(const struct elf_file *file)
{
    GArray *code = g_array_new(FALSE, FALSE, sizeof(struct bytes));
    size_t budget = file->contents.size;
    Elf64_Shdr section;
    Elf64_Phdr segment;

    for (size_t i = 0; read_section(file, i, &section); i++)
        if (section.sh_type == SHT_PROGBITS && (section.sh_flags & SHF_EXECINSTR))
            add_code(code, &budget, range(file, section.sh_offset, section.sh_size));
    if (code->len > 0)
        return code;
    for (size_t i = 0; read_segment(file, i, &segment); i++)
        if (segment.p_type == PT_LOAD && (segment.p_flags & PF_X))
            add_code(code, &budget, range(file, segment.p_offset, segment.p_filesz));
    return code;
}

static bool names_mention(struct bytes names, const char *text, const char *more)
{
    while (names.size > 0) {
        const char *found = memmem(names.data, names.size, text, strlen(text));

        if (!found)
            break;
        bytes_take(&names, (size_t)(found - (const char *)names.data));

        struct bytes name = bytes_take(&names, strnlen(found, names.size));

        if (memmem(name.data, name.size, more, strlen(more)))
            return true;
    }
    return false;
}

bool elf_mentions_both(const struct elf_file *file, const char *text, const char *more)
{
    Elf64_Shdr section;

    for (size_t i = 0; read_section(file, i, &section); i++)
        if (section.sh_type == SHT_STRTAB &&
            names_mention(range(file, section.sh_offset, section.sh_size), text, more))
            return true;
    return false;
}

bool elf_mentions(const struct elf_file *file, const char *text)
{
    return elf_mentions_both(file, text, "");
}
