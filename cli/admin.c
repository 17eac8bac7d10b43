#include "cli/admin.h"

#include "cli/cli.h"
#include "ipc/control.h"

#include <errno.h>
#include <poll.h>
#include <sys/un.h>
#include <unistd.h>

enum {
    PATIENCE_SECONDS = 10,
    DISK_PATIENCE_SECONDS = 120,
};

int admin_dial(const char *path)
{
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    const struct timeval patience = {.tv_sec = PATIENCE_SECONDS};
    const struct control_message hello = {.version = CONTROL_VERSION, .type = CONTROL_ADMIN};

    if (g_strlcpy(address.sun_path, path, sizeof address.sun_path) >= sizeof address.sun_path) {
        errno = ENAMETOOLONG;
        return -1;
    }

    int fd = socket(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0);

    if (fd < 0)
        return -1;
    if (setsockopt(fd, SOL_SOCKET, SO_SNDTIMEO, &patience, sizeof patience) == 0 &&
        connect(fd, (struct sockaddr *)&address, sizeof address) == 0 &&
        send(fd, &hello, sizeof hello, MSG_NOSIGNAL) >= 0)
        return fd;

    int error = errno;

    close(fd);
    errno = error;
    return -1;
}

int admin_open(struct admin_session *session)
{
    const char *path = cli_socket_path();

    *session = (struct admin_session){.fd = admin_dial(path)};
    if (session->fd >= 0)
        return STATUS_OK;
    if (errno == EACCES || errno == EPERM)
        return cli_fail(STATUS_DENIED,
                        "you may not use the daemon at %s\nIt is for root and the group inspace: "
                        "sudo usermod -aG inspace %s, and log in again.",
                        path, g_get_user_name());
    if (errno == ENOENT || errno == ECONNREFUSED)
        return cli_fail(STATUS_NO_DAEMON,
                        "the daemon is not running: nothing listens on %s\nStart it with 'sudo "
                        "systemctl start inspaced.socket', or run inspaced.",
                        path);
    return cli_fail(STATUS_NO_DAEMON, "cannot reach the daemon at %s: %s", path, g_strerror(errno));
}

void admin_close(struct admin_session *session)
{
    if (session->fd >= 0)
        close(session->fd);
    session->fd = -1;
}

/* In seconds, or -1 for no limit. */
static int patience_for(enum admin_type request)
{
    switch (request) {
    case ADMIN_WATCH:
        return -1;
    case ADMIN_COMMIT:
    case ADMIN_FLUSH:
    case ADMIN_FLUSH_ALL:
    case ADMIN_ADD_PEER:
    case ADMIN_REMOVE_PEER:
    case ADMIN_PROBE:
        return DISK_PATIENCE_SECONDS;
    default:
        return PATIENCE_SECONDS;
    }
}

static int receive(int fd, struct admin_message *reply, int patience)
{
    struct pollfd readable = {.fd = fd, .events = POLLIN};

    if (TEMP_FAILURE_RETRY(poll(&readable, 1, patience < 0 ? -1 : patience * 1000)) == 0)
        return cli_fail(STATUS_NO_DAEMON, "the daemon has not answered for %d seconds", patience);

    ssize_t size = recv(fd, reply, ADMIN_MESSAGE_MAX, MSG_TRUNC);

    /* A daemon that closes with our request unread resets us, but its last word is still queued. */
    if (size < 0 && errno == ECONNRESET)
        size = recv(fd, reply, ADMIN_MESSAGE_MAX, MSG_TRUNC);
    if (size <= 0)
        return cli_fail(STATUS_NO_DAEMON, "the daemon closed the session");
    if (admin_message_check(reply, (size_t)size))
        return STATUS_OK;
    if (size == sizeof(struct control_reply) && *(const uint8_t *)reply == REPLY_DECLINED)
        return cli_fail(STATUS_FAILED, "the daemon has no room for another session of this user's");
    return cli_fail(STATUS_FAILED, "cannot understand the daemon; restart it after an upgrade");
}

static int conclude(struct admin_session *session, const struct admin_done *done)
{
    session->changed = done->changed;
    if (done->verdict == ADMIN_OK)
        return STATUS_OK;
    return cli_fail(done->verdict == ADMIN_DENIED ? STATUS_DENIED : STATUS_FAILED, "%s",
                    done->message);
}

int admin_request(struct admin_session *session, enum admin_type type, const void *items,
                  size_t count, reply_handler *handler, void *context)
{
    g_autofree struct admin_message *reply = g_new0(struct admin_message, 1);
    int status = STATUS_OK;

    if (!admin_message_send(session->fd, type, items, count) && errno != EPIPE &&
        errno != ECONNRESET)
        return cli_fail(STATUS_NO_DAEMON, "cannot write to the daemon: %s", g_strerror(errno));
    while (status == STATUS_OK) {
        status = receive(session->fd, reply, patience_for(type));
        if (status == STATUS_OK && reply->header.type == ADMIN_DONE)
            return conclude(session, &reply->done);
        if (status == STATUS_OK && handler)
            status = handler(context, reply);
    }
    return status == ADMIN_ENOUGH ? STATUS_OK : status;
}

int admin_ask(enum admin_type type, const struct admin_server *server, reply_handler *handler,
              void *context)
{
    struct admin_session session;
    int status = admin_open(&session);

    if (status == STATUS_OK)
        status = admin_request(&session, type, server, server != NULL, handler, context);
    admin_close(&session);
    return status;
}

static int collect_lines(void *lines, const struct admin_message *reply)
{
    if (reply->header.type == ADMIN_PEER_LINES)
        g_byte_array_append(lines, reply->body, (guint)reply->count);
    return STATUS_OK;
}

int admin_fetch_peers(struct peer_list **out)
{
    GByteArray *lines = g_byte_array_new();
    int status = admin_ask(ADMIN_PEERS, NULL, collect_lines, lines);
    g_autoptr(GBytes) contents = g_byte_array_free_to_bytes(lines);
    g_autoptr(GError) error = NULL;

    if (status != STATUS_OK)
        return status;
    *out = peer_list_parse("the daemon's answer", contents, &error);
    return *out ? STATUS_OK : cli_fail(STATUS_FAILED, "%s", error->message);
}
