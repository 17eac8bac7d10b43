#include "daemon/control/user.h"

#include "daemon/control/linger.h"

#include <fcntl.h>
#include <pthread.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <unistd.h>

enum {
    OWN_DESCRIPTORS = 48, /* the daemon's own, and those that pass through in one turn */
    SPARE_MAX = 256,
    SHARED_MAX = 65536,
    CUT_OFF_MS = 60 * 1000,
    TURN_NS = 5 * 1000 * 1000,
    CLOSER_STACK = 256 * 1024,
};

static unsigned raise_descriptor_limit(void)
{
    struct rlimit limit = {0};

    getrlimit(RLIMIT_NOFILE, &limit);
    if (setrlimit(RLIMIT_NOFILE, &(struct rlimit){limit.rlim_max, limit.rlim_max}) == 0)
        limit.rlim_cur = limit.rlim_max;
    return (unsigned)MIN(limit.rlim_cur, G_MAXINT);
}

/* Once there are threads, each doubling of the table stalls the loop for an RCU grace period. */
static void grow_descriptor_table(unsigned size)
{
    int last = fcntl(STDERR_FILENO, F_DUPFD_CLOEXEC, size - 1);

    if (last >= 0)
        close(last);
}

static void user_free(gpointer data)
{
    struct user *user = data;

    g_atomic_rc_box_release(user->closing);
    g_free(user);
}

struct users *users_new(uv_loop_t *loop, const struct config *config)
{
    struct users *users = g_new0(struct users, 1);
    unsigned limit = raise_descriptor_limit();
    unsigned available = limit - MIN(limit, OWN_DESCRIPTORS);

    grow_descriptor_table(MIN(limit, SHARED_MAX));
    users->loop = loop;
    users->config = config;
    users->by_uid = g_hash_table_new_full(g_int_hash, g_int_equal, NULL, user_free);
    users->spare = MIN(available / 8, SPARE_MAX);
    users->free = MIN(available - users->spare, SHARED_MAX);
    return users;
}

void users_free(struct users *users)
{
    g_hash_table_destroy(users->by_uid);
    g_free(users);
}

unsigned users_spare_descriptors(const struct users *users)
{
    return users->spare;
}

/* Leaves the user with at most `ratio` times what remains free. */
static bool charge(struct user *user, unsigned descriptors, unsigned ratio)
{
    struct users *users = user->users;

    if (descriptors > users->free || user->held + descriptors > ratio * (users->free - descriptors))
        return false;
    users->free -= descriptors;
    user->held += descriptors;
    return true;
}

bool user_charge(struct user *user, unsigned descriptors)
{
    return charge(user, descriptors, 1);
}

void user_refund(struct user *user, unsigned descriptors)
{
    struct users *users = user->users;

    users->free += descriptors;
    user->held -= descriptors;
    if (user->held == 0 && user->holds == 0 && !user_is_cut_off(user) &&
        !user_is_closing_files(user))
        g_hash_table_remove(users->by_uid, &user->uid);
}

struct user *user_hold(struct user *user)
{
    user->holds++;
    return user;
}

void user_let_go(struct user *user)
{
    user->holds--;
    user_refund(user, 0);
}

struct user *user_admit(struct users *users, uid_t uid)
{
    struct user *user = g_hash_table_lookup(users->by_uid, &uid);

    if (!user) {
        user = g_new(struct user, 1);
        *user = (struct user){.users = users, .uid = uid};
        user->closing = g_atomic_rc_box_alloc0(sizeof *user->closing);
        g_hash_table_insert(users->by_uid, &user->uid, user);
    }
    /* Sessions outlast calls, so that a user at its limit is told so and can ask for the status. */
    if (user->sessions < users->config->sessions_per_user && charge(user, 1, 2))
        return user;
    user_refund(user, 0);
    return NULL;
}

bool user_is_operator(const struct user *user)
{
    return user->uid == 0 || user->uid == geteuid();
}

void user_cut_off(struct user *user)
{
    user->cut_off_until = uv_now(user->users->loop) + CUT_OFF_MS;
}

bool user_is_cut_off(const struct user *user)
{
    return uv_now(user->users->loop) < user->cut_off_until;
}

bool user_has_had_turn(struct user *user)
{
    uint64_t turn = uv_now(user->users->loop);

    if (user->turn != turn)
        user->turn_used_ns = 0;
    user->turn = turn;
    return user->turn_used_ns >= TURN_NS;
}

void user_spend_turn(struct user *user, uint64_t nanoseconds)
{
    user->turn_used_ns += nanoseconds;
}

struct closer {
    int fd;
    atomic_uint *closing;
};

static void finish_closing(struct closer *closer)
{
    --*closer->closing;
    g_atomic_rc_box_release(closer->closing);
    g_free(closer);
}

static void *close_file(void *data)
{
    close(((struct closer *)data)->fd);
    finish_closing(data);
    return NULL;
}

static bool is_socket(int fd)
{
    int type;
    socklen_t size = sizeof type;

    return getsockopt(fd, SOL_SOCKET, SO_TYPE, &type, &size) == 0;
}

void user_discard(struct user *user, int fd)
{
    if (fd < 0 || is_socket(fd)) {
        close_foreign(fd);
        return;
    }

    struct closer *closer = g_new(struct closer, 1);
    pthread_attr_t attributes;
    pthread_t thread;

    *closer = (struct closer){fd, g_atomic_rc_box_acquire(user->closing)};
    ++*user->closing;
    pthread_attr_init(&attributes);
    pthread_attr_setdetachstate(&attributes, PTHREAD_CREATE_DETACHED);
    pthread_attr_setstacksize(&attributes, CLOSER_STACK);
    if (pthread_create(&thread, &attributes, close_file, closer) != 0)
        close_file(closer);
    pthread_attr_destroy(&attributes);
}

bool user_is_closing_files(const struct user *user)
{
    return *user->closing > 0;
}
