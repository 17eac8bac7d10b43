#include "preload/share/program.h"

#include "preload/base/real.h"
#include "wrap/executable.h"

#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/stat.h>
#include <sys/statfs.h>
#include <sys/statvfs.h>
#include <unistd.h>

#define DEFAULT_SEARCH "/bin:/usr/bin"

static bool may_execute(const char *path, struct stat *file)
{
    return kernel(newfstatat, AT_FDCWD, path, file, 0) == 0 && S_ISREG(file->st_mode) &&
           CAUGHT(faccessat(AT_FDCWD, path, X_OK, AT_EACCESS)) == 0;
}

const char *program_find(const char *name, char found[PATH_MAX])
{
    const char *search = getenv("PATH");
    struct stat file;

    if (strchr(name, '/'))
        return name;
    for (const char *item = search ? search : DEFAULT_SEARCH;;) {
        size_t size = strcspn(item, ":");

        if (size + strlen(name) + sizeof "./" <= PATH_MAX) {
            stpcpy(stpcpy(mempcpy(found, item, size), size > 0 ? "/" : "./"), name);
            if (may_execute(found, &file))
                return found;
        }
        if (!item[size])
            return name;
        item += size + 1;
    }
}

static bool open_file(void *fd, const char *path, struct executable_status *out)
{
    struct stat file;
    struct statfs mount;

    if (!may_execute(path, &file))
        return false;
    *out = (struct executable_status){
        .mode = file.st_mode,
        .owner = file.st_uid,
        .group = file.st_gid,
        .has_capabilities = kernel(getxattr, path, "security.capability") > 0,
        .nosuid = kernel(statfs, path, &mount) == 0 && (mount.f_flags & ST_NOSUID),
    };
    *(int *)fd = (int)kernel(openat, AT_FDCWD, path, O_RDONLY | O_CLOEXEC);
    return true;
}

static ssize_t read_file(void *fd, void *buffer, size_t size, uint64_t offset)
{
    return kernel(pread64, *(int *)fd, buffer, size, offset);
}

static void close_file(void *fd)
{
    kernel(close, *(int *)fd);
}

bool program_ignores_preload(const char *path)
{
    int fd = -1;
    const struct executable_host host = {
        .uid = getuid(),
        .euid = geteuid(),
        .gid = getgid(),
        .egid = getegid(),
        .no_new_privs = kernel(prctl, PR_GET_NO_NEW_PRIVS) == 1,
        .context = &fd,
        .open = open_file,
        .read = read_file,
        .close = close_file,
    };
    char interpreter[EXECUTABLE_HEAD_SIZE];
    enum executable_verdict verdict = executable_inspect(&host, path, interpreter);

    /* exec fails for a missing file, and an unknown format is given to the shell. */
    return verdict != EXECUTABLE_PRELOADS && verdict != EXECUTABLE_MISSING &&
           verdict != EXECUTABLE_UNKNOWN;
}
