/*
 * The octets of a system call instruction also occur within other instructions. So each is tried
 * from every start a little before it, and counts only if some run ends exactly there with an I/O
 * call's number in place. A run that ends with its first argument there instead is a function like
 * syscall(3), and then its callers are tried in the same way.
 */
#include "cli/program/inline_calls.h"

#include "cli/program/elf_file.h"
#include "cli/program/machine.h"

enum {
    LOOK_BACK = 112,     /* octets */
    SITES_MAX = 1 << 16, /* in one file; a browser has a few thousand */
};

#define BIT(name) (1U << IO_CALL_##name)

struct scan {
    const struct architecture *architecture;
    struct bytes code;
    size_t sites;
    uint32_t found; /* a bit for each enum io_call */
};

/* Notes what `number_register` may hold at `end`. */
static void try_site(struct scan *scan, size_t end, uint8_t number_register, GHashTable *wrappers)
{
    const struct architecture *architecture = scan->architecture;
    struct machine machine;

    if (++scan->sites > SITES_MAX)
        return;
    for (size_t size = 0; size <= MIN(end, LOOK_BACK); size += architecture->alignment) {
        if (!machine_run(&machine, architecture,
                         (struct bytes){scan->code.data + end - size, size}))
            continue;

        int16_t number = machine.registers[number_register];

        if (number == VALUE_ARGUMENT && wrappers)
            g_hash_table_add(wrappers, GSIZE_TO_POINTER(end - size));
        for (enum io_call call = 0; call < IO_CALL_COUNT; call++)
            if (number == architecture->numbers[call])
                scan->found |= 1U << call;
    }
}

static void scan_code(struct scan *scan)
{
    const struct architecture *architecture = scan->architecture;
    g_autoptr(GHashTable) wrappers = g_hash_table_new(NULL, NULL);
    size_t target;

    for (size_t at = 0; (at = architecture->next_system_call(scan->code, at)) < scan->code.size;
         at += architecture->alignment)
        try_site(scan, at, architecture->number_register, wrappers);
    if (g_hash_table_size(wrappers) == 0)
        return;
    for (size_t at = 0; (at = architecture->next_call(scan->code, at, &target)) < scan->code.size;
         at += architecture->alignment)
        if (g_hash_table_contains(wrappers, GSIZE_TO_POINTER(target)))
            try_site(scan, at, architecture->argument_register, NULL);
}

/* Unoptimised Rust passes the number through several functions, but keeps their names. */
static uint32_t named_by_rustix(const struct elf_file *file)
{
    static const struct {
        const char *function;
        uint32_t call;
    } functions[] = {
        {"8syscalls4read", BIT(read)},          {"8syscalls5write", BIT(write)},
        {"8syscalls5readv", BIT(readv)},        {"8syscalls6writev", BIT(writev)},
        {"8syscalls4recv", BIT(recvfrom)},      {"8syscalls4send", BIT(sendto)},
        {"8syscalls7recvmsg", BIT(recvmsg)},    {"8syscalls7sendmsg", BIT(sendmsg)},
        {"8syscalls6accept", BIT(accept)},      {"8syscalls7connect", BIT(connect)},
        {"8syscalls10connect_v", BIT(connect)},
    };
    uint32_t found = 0;

    /* Its other back end, which calls libc, has no such module. */
    if (!elf_mentions_both(file, "6rustix", "4arch"))
        return 0;
    for (size_t i = 0; i < G_N_ELEMENTS(functions); i++)
        if (elf_mentions_both(file, "6rustix", functions[i].function))
            found |= functions[i].call;
    return found;
}

static uint32_t scan_file(const struct elf_file *file, const struct architecture *architecture)
{
    g_autoptr(GArray) code = elf_code(file);
    struct scan scan = {.architecture = architecture};

    for (guint i = 0; i < code->len; i++) {
        scan.code = g_array_index(code, struct bytes, i);
        scan_code(&scan);
    }
    if (scan.sites > 0)
        scan.found |= named_by_rustix(file);

    /* A sanitizer's runtime reads /proc and writes its reports that way. */
    if (scan.found && elf_mentions(file, "__sanitizer_set_report_path"))
        scan.found &= ~(BIT(read) | BIT(write));
    return scan.found;
}

static char *name_calls(uint32_t found)
{
#define X(name, ...) #name,
    static const char *const names[] = {IO_CALLS(X)};
#undef X
    GString *text = g_string_new(NULL);

    for (enum io_call call = 0; call < IO_CALL_COUNT; call++)
        if (found & 1U << call)
            g_string_append_printf(text, "%s%s", text->len ? ", " : "", names[call]);
    return g_string_free(text, text->len == 0);
}

char *inline_calls_in(const char *path)
{
    struct elf_file file;
    uint32_t found = 0;

    if (!elf_open(&file, path))
        return NULL;
    if (file.header.e_machine == EM_X86_64)
        found = scan_file(&file, &architecture_x86_64);
    else if (file.header.e_machine == EM_AARCH64)
        found = scan_file(&file, &architecture_aarch64);
    elf_close(&file);
    return name_calls(found);
}
