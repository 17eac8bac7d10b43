#include "daemon/control/socket.h"

#include "daemon/base/handle.h"

#include <errno.h>
#include <grp.h>
#include <stdio.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <systemd/sd-daemon.h>
#include <unistd.h>

#define GROUP "inspace"

enum {
    ACCEPT_BATCH = 16,
    ACCEPT_PAUSE_MS = 100, /* when out of descriptors or memory */
};

struct control_socket {
    uv_loop_t *loop;
    const char *path;
    struct sessions *sessions; /* NULL until it accepts */
    int fd;
    char *hidden_path; /* until it is published */
    struct stat file;  /* zeroed if it is systemd's */
    uv_poll_t poll;
    uv_timer_t pause;
};

static bool fail(GError **error, const char *action, const char *path)
{
    int cause = errno;

    g_set_error(error, G_FILE_ERROR, g_file_error_from_errno(cause), "cannot %s %s: %s", action,
                path, g_strerror(cause));
    return false;
}

static bool refuse(GError **error, const char *path, const char *why)
{
    g_set_error(error, G_FILE_ERROR, G_FILE_ERROR_FAILED, "%s: %s", path, why);
    return false;
}

static struct sockaddr_un address_of(const char *path)
{
    struct sockaddr_un address = {.sun_family = AF_UNIX};

    g_strlcpy(address.sun_path, path, sizeof address.sun_path);
    return address;
}

/* Removes the socket at `path` if nothing listens on it. */
static bool clear_path(const char *path, GError **error)
{
    struct sockaddr_un address = address_of(path);
    struct stat file;

    if (lstat(path, &file) < 0)
        return errno == ENOENT || fail(error, "inspect", path);
    if (!S_ISSOCK(file.st_mode))
        return refuse(error, path, "it exists, and is not a socket");

    int probe = socket(AF_UNIX, SOCK_SEQPACKET | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    if (probe < 0)
        return fail(error, "test", path);
    int answer = connect(probe, (struct sockaddr *)&address, sizeof address) == 0 ? 0 : errno;
    close(probe);
    if (answer == 0 || answer == EAGAIN || answer == EPROTOTYPE)
        return refuse(error, path, "another daemon is listening there");
    errno = answer;
    if (answer != ECONNREFUSED)
        return fail(error, "test", path);
    return unlink(path) == 0 || fail(error, "replace", path);
}

/* Using the daemon is a network privilege: it is for its own user, and the group if any. */
static bool grant_access(const char *path, GError **error)
{
    const struct group *group = getgrnam(GROUP);

    if (!group || lchown(path, (uid_t)-1, group->gr_gid) < 0)
        return true;
    return chmod(path, 0660) == 0 || fail(error, "set the mode of", path);
}

static bool bind_hidden(struct control_socket *control, GError **error)
{
    const char *path = control->path;
    g_autofree char *hidden = g_strconcat(path, CONTROL_BOUND_SUFFIX, NULL);
    g_autofree char *directory = g_path_get_dirname(path);
    struct sockaddr_un address = address_of(hidden);

    if (strlen(hidden) >= sizeof address.sun_path)
        return refuse(error, path, "a socket's path can have at most 106 bytes");
    if (g_mkdir_with_parents(directory, 0755) < 0)
        return fail(error, "create", directory);
    if (!clear_path(path, error) || !clear_path(hidden, error))
        return false;

    control->fd = socket(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0);
    if (control->fd < 0 || fchmod(control->fd, 0600) < 0 ||
        bind(control->fd, (struct sockaddr *)&address, sizeof address) < 0)
        return fail(error, "create", path);
    control->hidden_path = g_strdup(hidden);
    if (listen(control->fd, SOMAXCONN) < 0 || lstat(hidden, &control->file) < 0)
        return fail(error, "listen on", path);
    return grant_access(hidden, error);
}

static bool inherit(struct control_socket *control, int count, GError **error)
{
    struct sockaddr_un address = {0};
    socklen_t size = sizeof address - 1;

    if (count != 1 || sd_is_socket_unix(SD_LISTEN_FDS_START, SOCK_SEQPACKET, 1, NULL, 0) <= 0 ||
        getsockname(SD_LISTEN_FDS_START, (struct sockaddr *)&address, &size) < 0 ||
        address.sun_path[0] == '\0')
        return refuse(error, "socket activation", "expected one ListenSequentialPacket= path");
    control->fd = SD_LISTEN_FDS_START;
    control->path = g_intern_string(address.sun_path);
    return true;
}

struct control_socket *control_socket_open(uv_loop_t *loop, const char *path, GError **error)
{
    struct control_socket *control = g_new0(struct control_socket, 1);
    int inherited = sd_listen_fds(true);

    control->loop = loop;
    control->path = g_intern_string(path);
    control->fd = -1;
    if (inherited > 0 ? inherit(control, inherited, error) : bind_hidden(control, error))
        return control;
    control_socket_close(control);
    return NULL;
}

const char *control_socket_path(const struct control_socket *control)
{
    return control->path;
}

static void accept_sessions(uv_poll_t *poll, int status, int events);

static void resume(uv_timer_t *timer)
{
    struct control_socket *control = timer->data;

    uv_poll_start(&control->poll, UV_READABLE, accept_sessions);
}

static void accept_sessions(uv_poll_t *poll, int status, int events)
{
    struct control_socket *control = poll->data;

    (void)status;
    (void)events;
    for (int i = 0; i < ACCEPT_BATCH; i++) {
        int fd = accept4(control->fd, NULL, NULL, SOCK_NONBLOCK | SOCK_CLOEXEC);

        if (fd >= 0) {
            session_accept(control->sessions, fd);
            continue;
        }
        if (errno != EAGAIN) {
            uv_poll_stop(poll);
            uv_timer_start(&control->pause, resume, ACCEPT_PAUSE_MS, 0);
        }
        break;
    }
}

bool control_socket_publish(struct control_socket *control, struct sessions *sessions,
                            GError **error)
{
    const char *path = control->path;
    int status = uv_poll_init(control->loop, &control->poll, control->fd);

    if (status < 0)
        return refuse(error, path, uv_strerror(status));
    uv_timer_init(control->loop, &control->pause);
    control->poll.data = control->pause.data = control;
    control->sessions = sessions;
    resume(&control->pause);

    if (!control->hidden_path)
        return true;
    if (link(control->hidden_path, path) < 0) /* unlike rename, it replaces nothing */
        return fail(error, "create", path);
    unlink(control->hidden_path);
    g_clear_pointer(&control->hidden_path, g_free);
    return true;
}

static void close_poll(uv_handle_t *pause)
{
    struct control_socket *control = pause->data;

    uv_close((uv_handle_t *)&control->poll, handle_free_data);
    close(control->fd);
}

void control_socket_close(struct control_socket *control)
{
    const char *path = control->hidden_path ? control->hidden_path : control->path;
    struct stat file;

    if (lstat(path, &file) == 0 && file.st_ino == control->file.st_ino &&
        file.st_dev == control->file.st_dev)
        unlink(path);
    g_free(control->hidden_path);
    if (control->sessions) {
        uv_poll_stop(&control->poll);
        uv_close((uv_handle_t *)&control->pause, close_poll);
        return;
    }
    if (control->fd >= 0)
        close(control->fd);
    g_free(control);
}
