#include "daemon/control/user.h"

#include "daemon/daemon.h"

#include <sys/resource.h>
#include <unistd.h>

enum {
    OWN_DESCRIPTORS = 48, /* the daemon's own, and those that pass through in one turn */
    SPARE_MAX = 256,
    SHARED_MAX = 65536,
    CUT_OFF_MS = 60 * 1000,
};

struct users {
    GHashTable *by_uid;
    unsigned free;
    unsigned spare;
};

static unsigned raise_descriptor_limit(void)
{
    struct rlimit limit = {0};

    getrlimit(RLIMIT_NOFILE, &limit);
    if (setrlimit(RLIMIT_NOFILE, &(struct rlimit){limit.rlim_max, limit.rlim_max}) == 0)
        limit.rlim_cur = limit.rlim_max;
    return (unsigned)MIN(limit.rlim_cur, G_MAXINT);
}

struct users *users_new(void)
{
    struct users *users = g_new0(struct users, 1);
    unsigned limit = raise_descriptor_limit();
    unsigned available = limit - MIN(limit, OWN_DESCRIPTORS);

    users->by_uid = g_hash_table_new_full(g_int_hash, g_int_equal, NULL, g_free);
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
    struct users *users = user->daemon->users;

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
    struct users *users = user->daemon->users;

    users->free += descriptors;
    user->held -= descriptors;
    if (user->held == 0 && !user_is_cut_off(user))
        g_hash_table_remove(users->by_uid, &user->uid);
}

struct user *user_admit(struct daemon *daemon, uid_t uid)
{
    struct user *user = g_hash_table_lookup(daemon->users->by_uid, &uid);

    if (!user) {
        user = g_new(struct user, 1);
        *user = (struct user){.daemon = daemon, .uid = uid};
        g_hash_table_insert(daemon->users->by_uid, &user->uid, user);
    }
    /* Sessions outlast calls, so that a user at its limit is told so and can ask for the status. */
    if (user->sessions < daemon->config.sessions_per_user && charge(user, 1, 2))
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
    user->cut_off_until = uv_now(user->daemon->loop) + CUT_OFF_MS;
}

bool user_is_cut_off(const struct user *user)
{
    return uv_now(user->daemon->loop) < user->cut_off_until;
}
