#include "daemon/control/resume.h"

#include "daemon/base/log.h"
#include "daemon/control/linger.h"

#include <errno.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>

enum {
    SOCKETS = 2,
    CALLERS_MAX = 32,
    ACCEPT_BATCH = 8,
    LOOK_MS = 10,
    STAY_MS = 1000,
};

struct caller {
    int fd;                  /* until it has shown a voucher; then -1 */
    struct session *session; /* from then on */
    uint64_t arrived;
};

struct resume {
    struct users *users;
    struct sessions *sessions;
    const struct vouchers *vouchers;
    char *path; /* NULL unless we made it */
    uv_poll_t polls[SOCKETS];
    int fds[SOCKETS];
    unsigned sockets;
    uv_timer_t timer;
    unsigned handles;
    struct caller callers[CALLERS_MAX];
};

static bool is_present(const struct caller *caller)
{
    return caller->fd >= 0 || caller->session;
}

static void dismiss(void *owner)
{
    struct caller *caller = owner;

    close_foreign(g_steal_fd(&caller->fd));
    g_clear_pointer(&caller->session, session_close);
}

static void open_session(struct resume *resume, struct caller *caller,
                         const struct resume_request *request)
{
    struct user *user = user_admit(resume->users, request->voucher.user);

    if (!user)
        return;
    caller->session = session_open_queue(resume->sessions, user, caller->fd,
                                         request->listener_cookie, dismiss, caller);
    if (caller->session)
        caller->fd = -1;
    user_refund(user, 1);
}

/* Takes no descriptor from a stranger: any that are attached are discarded. */
static void hear(struct resume *resume, struct caller *caller)
{
    struct resume_request request;

    linger_guard();
    ssize_t size = recv(caller->fd, &request, sizeof request, MSG_DONTWAIT | MSG_TRUNC);
    if (size < 0 && errno == EAGAIN)
        return;
    if (size == sizeof request && voucher_is_good(resume->vouchers, &request))
        open_session(resume, caller, &request);
    if (!caller->session)
        dismiss(caller);
}

/* A free place; or else a stranger's, and the oldest of those. */
static struct caller *make_room(struct resume *resume)
{
    struct caller *chosen = resume->callers;

    for (size_t i = 0; i < CALLERS_MAX; i++) {
        struct caller *caller = &resume->callers[i];

        if (!is_present(caller))
            return caller;
        if (!caller->session != !chosen->session ? !caller->session
                                                 : caller->arrived < chosen->arrived)
            chosen = caller;
    }
    dismiss(chosen);
    return chosen;
}

static void accept_callers(uv_poll_t *poll, int status, int events);

static void look(uv_timer_t *timer)
{
    struct resume *resume = timer->data;
    bool idle = true;

    for (size_t i = 0; i < CALLERS_MAX; i++) {
        struct caller *caller = &resume->callers[i];

        if (caller->fd >= 0)
            hear(resume, caller);
        if (uv_now(timer->loop) - caller->arrived >= STAY_MS)
            dismiss(caller);
        idle &= !is_present(caller);
    }
    for (unsigned i = 0; i < resume->sockets; i++)
        uv_poll_start(&resume->polls[i], UV_READABLE, accept_callers);
    if (idle)
        uv_timer_stop(timer);
}

/* One batch for each look, so that strangers get next to none of the loop's time. */
static void accept_callers(uv_poll_t *poll, int status, int events)
{
    struct resume *resume = poll->data;
    int listener = resume->fds[poll - resume->polls];
    int fd;

    (void)status;
    (void)events;
    for (int i = 0; i < ACCEPT_BATCH &&
                    (fd = accept4(listener, NULL, NULL, SOCK_NONBLOCK | SOCK_CLOEXEC)) >= 0;
         i++) {
        struct caller *caller = make_room(resume);

        *caller = (struct caller){.fd = fd, .arrived = uv_now(poll->loop)};
        hear(resume, caller);
    }
    uv_poll_stop(poll);
    if (!uv_is_active((uv_handle_t *)&resume->timer))
        uv_timer_start(&resume->timer, look, LOOK_MS, LOOK_MS);
}

static bool listen_at(struct resume *resume, const struct sockaddr_un *address, size_t name_size)
{
    uv_poll_t *poll = &resume->polls[resume->sockets];
    socklen_t size = (socklen_t)(offsetof(struct sockaddr_un, sun_path) + name_size);
    int fd = socket(AF_UNIX, SOCK_SEQPACKET | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    mode_t mask = umask(S_IXUSR | S_IXGRP | S_IXOTH);
    bool bound = fd >= 0 && bind(fd, (const struct sockaddr *)address, size) == 0;

    umask(mask);
    if (!bound || listen(fd, CALLERS_MAX) != 0 ||
        uv_poll_init(resume->users->loop, poll, fd) != 0) {
        daemon_log("cannot listen on %s%s: %s. Some listeners may not come back after a restart",
                   address->sun_path[0] ? "" : "@", address->sun_path + !address->sun_path[0],
                   g_strerror(errno));
        close_foreign(fd);
        return false;
    }
    poll->data = resume;
    resume->fds[resume->sockets++] = fd;
    uv_poll_start(poll, UV_READABLE, accept_callers);
    return true;
}

/* The daemon's own socket is ours by now, so a socket beside it was left by a daemon that died. */
static void listen_at_path(struct resume *resume, const char *socket_path)
{
    g_autofree char *path = g_strconcat(socket_path, RESUME_SUFFIX, NULL);
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    struct stat file;

    if (g_strlcpy(address.sun_path, path, sizeof address.sun_path) >= sizeof address.sun_path)
        return;
    if (lstat(path, &file) == 0 && S_ISSOCK(file.st_mode))
        unlink(path);
    if (listen_at(resume, &address, strlen(path)))
        resume->path = g_steal_pointer(&path);
}

struct resume *resume_open(struct users *users, struct sessions *sessions,
                           const struct vouchers *vouchers, const char *socket_path)
{
    struct resume *resume = g_new(struct resume, 1);
    struct sockaddr_un abstract = {.sun_family = AF_UNIX};

    *resume = (struct resume){.users = users, .sessions = sessions, .vouchers = vouchers};
    for (size_t i = 0; i < CALLERS_MAX; i++)
        resume->callers[i].fd = -1;
    uv_timer_init(users->loop, &resume->timer);
    resume->timer.data = resume;

    listen_at_path(resume, socket_path);
    memcpy(abstract.sun_path + 1, vouchers->name, RESUME_NAME_SIZE);
    listen_at(resume, &abstract, 1 + RESUME_NAME_SIZE);
    return resume;
}

static void on_closed(uv_handle_t *handle)
{
    struct resume *resume = handle->data;

    if (--resume->handles == 0)
        g_free(resume);
}

void resume_close(struct resume *resume)
{
    for (size_t i = 0; i < CALLERS_MAX; i++)
        dismiss(&resume->callers[i]);
    if (resume->path)
        unlink(resume->path);
    g_free(resume->path);

    resume->handles = 1 + resume->sockets;
    uv_close((uv_handle_t *)&resume->timer, on_closed);
    for (unsigned i = 0; i < resume->sockets; i++) {
        uv_close((uv_handle_t *)&resume->polls[i], on_closed);
        close_foreign(resume->fds[i]);
    }
}
