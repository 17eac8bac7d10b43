/*
 * Admin sessions, against a real whitelist that stays in memory. The input is a run of steps:
 * a flag octet, a type, a size, and that much body. Only an operator may change an entry.
 */
#include "daemon/admin/admin.h"
#include "daemon/base/monitor.h"
#include "daemon/whitelist/edit.h"
#include "proto/bytes.h"
#include "tests/fuzz/fuzzer.h"

#include <unistd.h>

enum {
    FLAG_OTHER_VERSION = 1,
    FLAG_IMPATIENT = 2, /* the daemon gets no time to answer */
    FLAG_HANDSHAKE = 4, /* one happens meanwhile */
    FLAG_RECONNECT = 8,
    TURNS = 6,
};

static struct {
    uv_loop_t *loop;
    struct config config;
    struct users *users;
    struct whitelist *whitelist;
    struct identity identity;
    struct admin *admin;
} host;

static const struct probe_observer *probing;

static void *start_probe(void *context G_GNUC_UNUSED, const struct probe_request *request,
                         const struct probe_observer *observer)
{
    observer->step(observer->context, &(struct probe_step){0});
    if (request->server.port % 2 == 0 && !probing)
        return (void *)(probing = observer);
    observer->done(observer->context, &(struct probe_result){0}, &(struct probe_encryption){0});
    return NULL;
}

static void cancel_probe(void *probe)
{
    g_assert(probe == probing);
    probing = NULL;
}

/* Neither path can exist, so the whitelist has no file and publishes no hints. */
static void set_up(void)
{
    host.loop = uv_default_loop();
    host.config = config_defaults();
    host.config.whitelist_size = 8;
    host.users = users_new(host.loop, &host.config);
    host.identity.directory = "/dev/null/state";
    host.whitelist = whitelist_open(host.loop, &host.config, "/dev/null/state", "/dev/null/socket");
}

static void run_loop(void)
{
    for (int i = 0; i < TURNS; i++)
        uv_run(host.loop, UV_RUN_NOWAIT);
}

static int open_session(uid_t uid)
{
    int ends[2];

    g_assert(socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_NONBLOCK, 0, ends) == 0);
    admin_adopt(host.admin, ends[1], user_admit(host.users, uid));
    return ends[0];
}

static void check_replies(int fd, uid_t uid)
{
    static struct admin_message reply;

    for (ssize_t size; (size = recv(fd, &reply, ADMIN_MESSAGE_MAX, MSG_TRUNC)) > 0;) {
        g_assert(admin_message_check(&reply, (size_t)size));
        for (size_t i = 0; reply.header.type == ADMIN_WATCHED && i < reply.count; i++)
            g_assert(uid == 0 || reply.watched[i].report.uid == uid);
    }
}

static void take_step(int *fd, uid_t uid, const uint8_t head[3], struct bytes body)
{
    struct admin_header header = {ADMIN_VERSION + (head[0] & FLAG_OTHER_VERSION), head[1]};
    struct iovec parts[] = {{&header, sizeof header}, {(void *)body.data, body.size}};

    if (head[0] & FLAG_RECONNECT) {
        close(*fd);
        *fd = open_session(uid);
    }
    sendmsg(*fd, &(struct msghdr){.msg_iov = parts, .msg_iovlen = 2}, MSG_NOSIGNAL);
    if (head[0] & FLAG_HANDSHAKE)
        monitor_handshake(&(struct handshake_report){.uid = uid + head[2] % 2});
    if (!(head[0] & FLAG_IMPATIENT))
        run_loop();
    check_replies(*fd, uid);
}

static void note_done(void *done, uint32_t changed G_GNUC_UNUSED, const char *error G_GNUC_UNUSED)
{
    *(bool *)done = true;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct bytes input = {data, size_min(size, 1024)};
    uid_t uid = size % 4 ? 0 : geteuid() + 1;
    struct admin_summary summary;
    bool flushed = false;

    if (!host.loop)
        set_up();
    host.admin = admin_new(host.loop, &host.config, host.whitelist, &host.identity,
                           (struct prober){start_probe, cancel_probe, NULL});

    int fd = open_session(uid);

    while (input.size >= 3) {
        const uint8_t *head = bytes_take(&input, 3).data;

        take_step(&fd, uid, head, bytes_take(&input, head[2]));
    }
    admin_free(host.admin);
    close(fd);
    whitelist_summarise(host.whitelist, &summary);
    g_assert(!probing && summary.pins <= summary.entries);
    g_assert(summary.entries <= (uid == 0 ? summary.capacity : 0));
    whitelist_flush(host.whitelist, true, note_done, &flushed);
    while (!flushed)
        run_loop();
    return 0;
}
