/*
 * Sessions and calls, with handlers that do as the request's backlog field says. The input is a run
 * of steps: a flag octet, a size, and that much body. No descriptor or charge may be left over.
 */
#include "daemon/control/message.h"
#include "daemon/control/session.h"
#include "proto/option.h"
#include "tests/fuzz/fuzzer.h"

#include <unistd.h>

enum {
    FLAG_CALL = 1, /* the body is a request on a channel; otherwise it is for the session */
    FLAG_ATTACH = 2,
    FLAG_FRAME = 4, /* give the body a well-formed head */
    FLAG_IMPATIENT = 8,
    FLAG_RECONNECT = 16,
    TURNS = 4,
};

static struct {
    uv_loop_t *loop;
    struct config config;
    struct users *users;
    struct sessions *sessions;
} host;

static GPtrArray *open_calls;
static int sample_socket;
static uint64_t sample_cookie;

static void on_admin(void *context G_GNUC_UNUSED, int fd, struct user *user)
{
    close(fd);
    user_refund(user, 1);
}

static void end_open_call(void *call, uint32_t within_ms G_GNUC_UNUSED)
{
    g_ptr_array_remove_fast(open_calls, call);
    call_fail(call, REASON_TIMED_OUT, 1);
}

static void take_payload(void *call G_GNUC_UNUSED, struct bytes payload)
{
    g_assert(payload.size <= FIRST_WRITE_MAX);
}

static void ignore(void *call G_GNUC_UNUSED)
{
}

static void on_call(void *context G_GNUC_UNUSED, struct call *call)
{
    static const struct call_events events = {end_open_call, take_payload, ignore};

    g_assert(!options_check_inner(call->prefix) && !options_check_inner(call->suffix));
    if (call->request.backlog & 1) {
        int taken = call_take_socket(call);

        g_assert(taken >= 0 && call_take_socket(call) < 0);
        close(taken);
    }
    if (call->request.backlog & 2) {
        call_decline(call, REASON_OFF);
        return;
    }
    call_keep_open(call, &events, call);
    g_ptr_array_add(open_calls, call);
}

static void set_up(void)
{
    socklen_t size = sizeof sample_cookie;

    host.loop = uv_default_loop();
    host.config = config_defaults();
    host.users = users_new(host.loop, &host.config);
    open_calls = g_ptr_array_new();
    sample_socket = socket(AF_UNIX, SOCK_STREAM, 0);
    getsockopt(sample_socket, SOL_SOCKET, SO_COOKIE, &sample_cookie, &size);
}

static void run_loop(void)
{
    for (int i = 0; i < TURNS; i++)
        uv_run(host.loop, UV_RUN_NOWAIT);
}

static void send_parts(int fd, struct bytes head, struct bytes body, int attached)
{
    struct iovec parts[] = {{(void *)head.data, head.size}, {(void *)body.data, body.size}};
    union descriptor_space space = {.header = {DESCRIPTOR_SPACE, SOL_SOCKET, SCM_RIGHTS}};
    struct msghdr message = {.msg_iov = parts, .msg_iovlen = 2, .msg_control = &space};

    memcpy(CMSG_DATA(&space.header), &attached, sizeof attached);
    message.msg_controllen = attached < 0 ? 0 : sizeof space;
    sendmsg(fd, &message, MSG_NOSIGNAL);
}

static void open_pair(int ends[2])
{
    g_assert(socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_NONBLOCK, 0, ends) == 0);
}

static int open_session(void)
{
    int ends[2];

    open_pair(ends);
    session_accept(host.sessions, ends[1]);
    return ends[0];
}

static void take_step(int session, uint8_t flags, struct bytes body)
{
    struct control_message message = {CONTROL_VERSION, CONTROL_CALL, 0, sample_cookie};
    struct control_request request = {
        .type = REQUEST_CONNECT, .backlog = flags >> 5, .suffix_size = (uint16_t)body.size};
    int attached = flags & FLAG_ATTACH ? sample_socket : -1;
    bool framed = flags & FLAG_FRAME;
    int channel[2];

    if (!(flags & FLAG_CALL)) {
        message.type = flags >> 5;
        send_parts(session, (struct bytes){(void *)&message, framed ? sizeof message : 0}, body,
                   attached);
        return;
    }
    open_pair(channel);
    send_parts(channel[0], (struct bytes){(void *)&request, framed ? sizeof request : 0}, body,
               attached);
    send_parts(session, (struct bytes){(void *)&message, sizeof message}, (struct bytes){0},
               channel[1]);
    close(channel[0]);
    close(channel[1]);
}

static unsigned count_descriptors(void)
{
    g_autoptr(GDir) directory = g_dir_open("/proc/self/fd", 0, NULL);
    unsigned count = 0;

    while (g_dir_read_name(directory))
        count++;
    return count;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct bytes input = {data, size_min(size, 512)};

    if (!host.loop)
        set_up();
    host.sessions = sessions_new(host.users, (struct session_handlers){on_call, on_admin, NULL});

    unsigned descriptors = count_descriptors();
    struct user *user = user_admit(host.users, geteuid());
    int session = open_session();

    while (input.size >= 2) {
        const uint8_t *head = bytes_take(&input, 2).data;

        if (head[0] & FLAG_RECONNECT) {
            close(session);
            session = open_session();
        }
        take_step(session, head[0], bytes_take(&input, head[1]));
        if (!(head[0] & FLAG_IMPATIENT))
            run_loop();
    }
    close(session);
    sessions_free(host.sessions);
    while (open_calls->len > 0)
        end_open_call(open_calls->pdata[0], 0);
    run_loop();
    g_assert(user->held == 1 && user->sessions == 0 && count_descriptors() == descriptors);
    user_refund(user, 1);
    return 0;
}
