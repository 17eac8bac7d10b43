#include "preload/share/program.h"

#include "preload/base/real.h"
#include "preload/base/scan.h"

#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/stat.h>
#include <sys/statfs.h>
#include <sys/statvfs.h>
#include <unistd.h>

#define DEFAULT_SEARCH "/bin:/usr/bin"

struct inspection {
    const struct program *program;
    int fd;
};

static bool may_execute(struct program program, struct stat *file)
{
    int flags = program.flags & (AT_EMPTY_PATH | AT_SYMLINK_NOFOLLOW);

    return kernel(newfstatat, program.directory, program.path, file, flags) == 0 &&
           S_ISREG(file->st_mode) &&
           CAUGHT(faccessat(program.directory, program.path, X_OK, flags | AT_EACCESS)) == 0;
}

static const char *search_path(const char *name, bool guesses, char found[PATH_MAX])
{
    const char *search = getenv("PATH");
    struct stat file;

    for (const char *item = search ? search : DEFAULT_SEARCH;;) {
        size_t size = strcspn(item, ":");

        if (size + strlen(name) + sizeof "./" <= PATH_MAX) {
            stpcpy(stpcpy(mempcpy(found, item, size), size > 0 ? "/" : "./"), name);
            if (guesses ? found[0] != '/'
                        : may_execute((struct program){AT_FDCWD, found, 0}, &file))
                return found;
        }
        if (!item[size])
            return NULL;
        item += size + 1;
    }
}

const char *program_find(const char *name, bool elsewhere, char found[PATH_MAX])
{
    const char *path = strchr(name, '/') ? name : search_path(name, false, found);

    return path || !elsewhere ? path : search_path(name, true, found);
}

/* A descriptor may be O_PATH, which only /proc can open for reading. */
static int open_program(struct program program)
{
    char path[DESCRIPTOR_PATH_SIZE];

    if (program.path[0])
        return (int)kernel(openat, program.directory, program.path, O_RDONLY | O_CLOEXEC);
    descriptor_path(path, program.directory);

    int fd = (int)kernel(openat, AT_FDCWD, path, O_RDONLY | O_CLOEXEC);
    return fd >= 0 ? fd : (int)kernel(fcntl, program.directory, F_DUPFD_CLOEXEC, 0);
}

static bool open_file(void *context, const char *path, struct executable_status *out)
{
    struct inspection *inspection = context;
    struct program program = {AT_FDCWD, path, 0};
    struct stat file;
    struct statfs mount;

    /* Any other is an interpreter. */
    if (path == inspection->program->path)
        program = *inspection->program;
    if (!may_execute(program, &file))
        return false;
    inspection->fd = open_program(program);
    *out = (struct executable_status){
        .mode = file.st_mode,
        .owner = file.st_uid,
        .group = file.st_gid,
        .has_capabilities = kernel(fgetxattr, inspection->fd, "security.capability") > 0,
        .nosuid = kernel(fstatfs, inspection->fd, &mount) == 0 && (mount.f_flags & ST_NOSUID),
    };
    return true;
}

static ssize_t read_file(void *inspection, void *buffer, size_t size, uint64_t offset)
{
    return kernel(pread64, ((struct inspection *)inspection)->fd, buffer, size, offset);
}

static void close_file(void *inspection)
{
    kernel(close, ((struct inspection *)inspection)->fd);
}

enum executable_verdict program_judge(const struct program *program)
{
    struct inspection inspection = {program, -1};
    const struct executable_host host = {
        .uid = getuid(),
        .euid = geteuid(),
        .gid = getgid(),
        .egid = getegid(),
        .no_new_privs = kernel(prctl, PR_GET_NO_NEW_PRIVS) == 1,
        .context = &inspection,
        .open = open_file,
        .read = read_file,
        .close = close_file,
    };
    char interpreter[EXECUTABLE_HEAD_SIZE];

    return executable_inspect(&host, program->path, interpreter);
}

bool program_is_missing(const struct program *program)
{
    struct stat file;

    return program->flags == 0 &&
           kernel(newfstatat, program->directory, program->path, &file, 0) == -ENOENT;
}

int program_check(const struct program *program)
{
    return program->flags & ~(AT_EMPTY_PATH | AT_SYMLINK_NOFOLLOW) ? -EINVAL : 0;
}
