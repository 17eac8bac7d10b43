#include "common/state_file.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <sys/file.h>
#include <unistd.h>

enum {
    LOCK_PAUSE_US = 5000,
    LOCK_ATTEMPTS = 6000,
};

bool state_file_fail(GError **error, const char *path, int failure)
{
    g_set_error(error, G_FILE_ERROR, g_file_error_from_errno(failure), "%s: %s", path,
                g_strerror(failure));
    return false;
}

static bool check_access(const char *path, const struct stat *status, mode_t forbidden,
                         GError **error)
{
    bool secret = forbidden & S_IROTH;

    if (status->st_uid != 0 && status->st_uid != geteuid())
        g_set_error(error, G_FILE_ERROR, G_FILE_ERROR_PERM,
                    "%s belongs to user %u, who is neither root nor the daemon's user", path,
                    status->st_uid);
    else if (status->st_mode & forbidden)
        g_set_error(error, G_FILE_ERROR, G_FILE_ERROR_PERM,
                    "%s is %s by others (mode %04o); use chmod %s", path,
                    secret ? "accessible" : "writable", status->st_mode & ALLPERMS,
                    secret ? "600" : "go-w");
    else
        return true;
    return false;
}

/* In a sticky directory, others can only add files, and those are theirs. */
static bool check_directory(const char *path, GError **error)
{
    g_autofree char *directory = g_path_get_dirname(path);
    struct stat status;

    if (stat(directory, &status) != 0)
        return state_file_fail(error, directory, errno);
    return check_access(directory, &status, status.st_mode & S_ISVTX ? 0 : S_IWGRP | S_IWOTH,
                        error);
}

int state_file_open(const char *path, mode_t forbidden, struct stat *status, GError **error)
{
    if (!check_directory(path, error))
        return -1;

    int fd = open(path, O_RDONLY | O_NONBLOCK | O_NOCTTY | O_CLOEXEC);

    if (fd < 0 || fstat(fd, status) != 0)
        state_file_fail(error, path, errno);
    else if (!S_ISREG(status->st_mode))
        g_set_error(error, G_FILE_ERROR, G_FILE_ERROR_INVAL, "%s is not a regular file", path);
    else if (check_access(path, status, forbidden, error))
        return fd;
    if (fd >= 0)
        close(fd);
    return -1;
}

bool state_file_is_unchanged(const char *path, const struct stat *status)
{
    struct stat now;

    if (stat(path, &now) != 0)
        return errno == ENOENT && status->st_mode == 0;
    return now.st_dev == status->st_dev && now.st_ino == status->st_ino &&
           now.st_mode == status->st_mode && now.st_size == status->st_size &&
           now.st_ctim.tv_sec == status->st_ctim.tv_sec &&
           now.st_ctim.tv_nsec == status->st_ctim.tv_nsec;
}

/*
 * The draft is also the lock that writers take turns by, so a kill leaves at most one behind, and
 * the next writer reuses it. Whoever held it before may have renamed or removed it.
 */
static int take_draft(const char *draft)
{
    for (int attempt = 0; attempt < LOCK_ATTEMPTS; attempt++) {
        int fd = open(draft, O_WRONLY | O_CREAT | O_NOFOLLOW | O_NONBLOCK | O_CLOEXEC, 0600);
        struct stat held, named;

        if (fd < 0)
            return -1;
        if (flock(fd, LOCK_EX | LOCK_NB) == 0 && fstat(fd, &held) == 0 &&
            lstat(draft, &named) == 0 && held.st_ino == named.st_ino) {
            if (held.st_uid == geteuid() && held.st_nlink == 1)
                return fd;
            unlink(draft);
        }
        close(fd);
        g_usleep(LOCK_PAUSE_US);
    }
    errno = EBUSY;
    return -1;
}

static bool fill(int fd, struct bytes contents, mode_t mode)
{
    if (ftruncate(fd, 0) != 0 || fchmod(fd, mode) != 0)
        return false;
    while (contents.size > 0) {
        ssize_t size = TEMP_FAILURE_RETRY(write(fd, contents.data, contents.size));

        if (size < 0)
            return false;
        bytes_take(&contents, (size_t)size);
    }
    return fsync(fd) == 0;
}

static bool sync_directory(const char *path, GError **error)
{
    g_autofree char *directory = g_path_get_dirname(path);
    int fd = open(directory, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    bool synced = (fd >= 0 && fsync(fd) == 0) || state_file_fail(error, directory, errno);

    if (fd >= 0)
        close(fd);
    return synced;
}

enum state_file_outcome state_file_write(const char *path, struct bytes contents, mode_t mode,
                                         const struct stat *old, GError **error)
{
    static const struct stat none;
    g_autofree char *draft = g_strconcat(path, ".new", NULL);
    enum state_file_outcome outcome = STATE_FILE_FAILED;

    if (!check_directory(path, error))
        return outcome;

    int fd = take_draft(draft);

    if (fd < 0) {
        state_file_fail(error, draft, errno);
        return outcome;
    }

    bool filled = fill(fd, contents, mode);

    if (filled && !state_file_is_unchanged(path, old ? old : &none))
        outcome = STATE_FILE_OVERTAKEN;
    else if (filled && rename(draft, path) == 0)
        outcome = STATE_FILE_WRITTEN;
    else
        state_file_fail(error, path, errno);
    if (outcome != STATE_FILE_WRITTEN)
        unlink(draft);
    else if (!sync_directory(path, error))
        outcome = STATE_FILE_FAILED;
    close(fd);
    return outcome;
}
