#include "tests/unit/crypto/scratch.h"

#include <fcntl.h>
#include <signal.h>
#include <sys/resource.h>
#include <unistd.h>

int scratch_enter(void **state)
{
    *state = g_dir_make_tmp("inspace-XXXXXX", NULL);
    return *state ? chdir(*state) : -1;
}

int scratch_leave(void **state)
{
    g_autofree char *path = *state;
    g_autoptr(GDir) directory = g_dir_open(".", 0, NULL);

    for (const char *name; (name = g_dir_read_name(directory));)
        unlink(name);
    return rmdir(path);
}

void scratch_write(const char *path, const char *text)
{
    int fd = open(path, O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0600);

    assert_int_equal(write(fd, text, strlen(text)), strlen(text));
    close(fd);
}

char *scratch_read(const char *path)
{
    char *text = NULL;

    assert_true(g_file_get_contents(path, &text, NULL, NULL));
    return text;
}

void scratch_fill_disk(bool full)
{
    struct rlimit limit;

    signal(SIGXFSZ, SIG_IGN);
    getrlimit(RLIMIT_FSIZE, &limit);
    limit.rlim_cur = full ? 10 : limit.rlim_max;
    assert_int_equal(setrlimit(RLIMIT_FSIZE, &limit), 0);
}

void assert_contains(const char *text, const char *part)
{
    if (!strstr(text, part))
        fail_msg("\"%s\" is not in \"%s\"", part, text);
}

void assert_error_has(GError **error, const char *part)
{
    assert_contains(*error ? (*error)->message : "(no error)", part);
    g_clear_error(error);
}
