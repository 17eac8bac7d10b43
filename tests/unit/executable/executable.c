#include "wrap/executable.h"

#include <link.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>

#include <cmocka.h>

enum {
    USER = 1000,
    PROGRAM_MODE = S_IFREG | 0755,
};

/* The parts of an ELF file that the verdict rests on. */
struct image {
    ElfW(Ehdr) elf;
    ElfW(Phdr) segments[2];
    ElfW(Dyn) dynamic[3];
    ElfW(Shdr) sections[2];
    char loader[64];
    char names[2048];
};

struct file {
    const char *path;
    const void *data; /* NULL if it cannot be read */
    size_t size;
};

static struct image image;
static struct executable_status status; /* of every file */
static struct executable_host host;
static struct file files[8];
static const struct file *open_file;
static char interpreter[EXECUTABLE_HEAD_SIZE];

static bool fake_open(void *context, const char *path, struct executable_status *out)
{
    (void)context;
    assert_null(open_file);
    for (const struct file *file = files; file->path; file++)
        if (strcmp(file->path, path) == 0)
            open_file = file;
    *out = status;
    return open_file != NULL;
}

static ssize_t fake_read(void *context, void *buffer, size_t size, uint64_t offset)
{
    (void)context;
    if (!open_file->data)
        return -1;
    if (offset >= open_file->size)
        return 0;
    if (size > open_file->size - offset)
        size = open_file->size - offset;
    memcpy(buffer, (const char *)open_file->data + offset, size);
    return (ssize_t)size;
}

static void fake_close(void *context)
{
    (void)context;
    open_file = NULL;
}

/* "/program" is a dynamic program for this machine, and an ordinary user runs it. */
static int set_up(void **state)
{
    FILE *self = fopen("/proc/self/exe", "rbe");

    (void)state;
    image = (struct image){
        .segments = {{.p_type = PT_DYNAMIC, .p_offset = offsetof(struct image, dynamic)},
                     {.p_type = PT_INTERP,
                      .p_offset = offsetof(struct image, loader),
                      .p_filesz = sizeof image.loader}},
        .dynamic = {{.d_tag = DT_FLAGS}},
        .sections = {[1] = {.sh_offset = offsetof(struct image, names),
                            .sh_size = sizeof image.names}},
        .loader = "/lib/ld-linux.so.2",
        .names = "\0.text\0.got",
    };
    assert_int_equal(fread(&image.elf, sizeof image.elf, 1, self), 1);
    assert_int_equal(fclose(self), 0);
    image.elf.e_phoff = offsetof(struct image, segments);
    image.elf.e_phnum = 2;
    image.elf.e_shoff = offsetof(struct image, sections);
    image.elf.e_shstrndx = 1;

    status = (struct executable_status){.mode = PROGRAM_MODE};
    host = (struct executable_host){USER, USER,      USER,      USER,      false,
                                    NULL, fake_open, fake_read, fake_close};
    memset(files, 0, sizeof files);
    files[0] = (struct file){"/program", &image, sizeof image};
    return 0;
}

static void expect(const char *path, enum executable_verdict verdict, const char *about)
{
    assert_string_equal(executable_verdict_text(executable_inspect(&host, path, interpreter)),
                        executable_verdict_text(verdict));
    assert_string_equal(interpreter, about);
    assert_null(open_file);
}

static void expect_script(const char *text, enum executable_verdict verdict, const char *about)
{
    files[1] = (struct file){"/script", text, strlen(text)};
    expect("/script", verdict, about);
}

static void a_program_needs_a_loader_or_to_be_one(void **state)
{
    (void)state;
    expect("/program", EXECUTABLE_PRELOADS, "");
    strcpy(image.loader, "/lib/ld-musl-x86_64.so.1");
    expect("/program", EXECUTABLE_OTHER_LIBC, "");
    image.segments[1].p_type = PT_LOAD;
    expect("/program", EXECUTABLE_STATIC, "");
    image.dynamic[1].d_tag = DT_SONAME;
    expect("/program", EXECUTABLE_PRELOADS, "");
    image.segments[0].p_type = PT_LOAD;
    expect("/program", EXECUTABLE_STATIC, "");
}

static void go_is_found_wherever_its_section_name_lies(void **state)
{
    (void)state;
    for (size_t at = 0; at + sizeof ".go.buildinfo" <= sizeof image.names; at++) {
        memset(image.names, 0, sizeof image.names);
        memcpy(image.names + at, ".go.buildinfo", sizeof ".go.buildinfo");
        expect("/program", EXECUTABLE_GO, "");
    }
    image.sections[1].sh_size = 100;
    expect("/program", EXECUTABLE_PRELOADS, "");
}

static void another_machine_or_word_size_is_foreign(void **state)
{
    (void)state;
    image.elf.e_machine++;
    expect("/program", EXECUTABLE_FOREIGN, "");
    image.elf.e_machine--;
    image.elf.e_ident[EI_CLASS] ^= ELFCLASS32 ^ ELFCLASS64;
    expect("/program", EXECUTABLE_FOREIGN, "");
}

static void set_id_bits_count_when_they_change_an_id(void **state)
{
    (void)state;
    status.mode = PROGRAM_MODE | S_ISUID;
    expect("/program", EXECUTABLE_SETUID, "");
    status.owner = USER;
    expect("/program", EXECUTABLE_PRELOADS, "");

    status.mode = PROGRAM_MODE | S_ISGID;
    expect("/program", EXECUTABLE_SETGID, "");
    host.no_new_privs = true;
    expect("/program", EXECUTABLE_PRELOADS, "");
    host.no_new_privs = false;
    status.nosuid = true;
    expect("/program", EXECUTABLE_PRELOADS, "");

    host.euid = 0;
    expect("/program", EXECUTABLE_SETUID, "");
}

static void file_capabilities_count_except_for_root(void **state)
{
    (void)state;
    status.has_capabilities = true;
    expect("/program", EXECUTABLE_CAPABILITIES, "");
    host.uid = host.euid = 0;
    expect("/program", EXECUTABLE_PRELOADS, "");
}

static void what_cannot_be_read_is_not_guessed(void **state)
{
    (void)state;
    expect("/absent", EXECUTABLE_MISSING, "");
    files[0].size = sizeof image.elf - 1;
    expect("/program", EXECUTABLE_UNKNOWN, "");
    files[0].data = NULL;
    expect("/program", EXECUTABLE_UNREADABLE, "");
    status.mode |= S_ISUID;
    expect("/program", EXECUTABLE_SETUID, "");
    status.mode = S_IFIFO | 0755;
    expect("/program", EXECUTABLE_MISSING, "");
}

static void a_script_is_judged_by_its_interpreter(void **state)
{
    char long_line[EXECUTABLE_HEAD_SIZE + 10] = "#!";

    (void)state;
    expect_script("#!/program", EXECUTABLE_PRELOADS, "/program");
    image.segments[1].p_type = PT_LOAD;
    expect_script("#! \t/program -x\necho\n", EXECUTABLE_STATIC, "/program");
    expect_script("#!/program\r\n", EXECUTABLE_MISSING, "/program\r");
    expect_script("#!/script\n", EXECUTABLE_MISSING, "/script");
    expect_script("#!\n/program\n", EXECUTABLE_UNKNOWN, "");
    expect_script("echo\n", EXECUTABLE_UNKNOWN, "");
    expect_script("", EXECUTABLE_UNKNOWN, "");
    memset(long_line + 2, 'x', sizeof long_line - 3);
    expect_script(long_line, EXECUTABLE_UNKNOWN, "");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_setup(a_program_needs_a_loader_or_to_be_one, set_up),
        cmocka_unit_test_setup(go_is_found_wherever_its_section_name_lies, set_up),
        cmocka_unit_test_setup(another_machine_or_word_size_is_foreign, set_up),
        cmocka_unit_test_setup(set_id_bits_count_when_they_change_an_id, set_up),
        cmocka_unit_test_setup(file_capabilities_count_except_for_root, set_up),
        cmocka_unit_test_setup(what_cannot_be_read_is_not_guessed, set_up),
        cmocka_unit_test_setup(a_script_is_judged_by_its_interpreter, set_up),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
