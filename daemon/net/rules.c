#include "daemon/net/rules.h"

#include "daemon/net/cgroup.h"
#include "daemon/net/rule_dump.h"

#include <errno.h>
#include <fcntl.h>
#include <glib.h>
#include <sys/epoll.h>
#include <unistd.h>

enum {
    CALLERS = 8,
    CALLER_LIFE_US = 100 * 1000,
};

struct caller {
    pid_t pid;
    gint64 expiry;
    bool shares_our_cgroup;
    int cgroup; /* its directory, or -1 */
};

struct rules {
    int changes; /* an epoll of the watches */
    struct {
        int watch; /* or -1, and then it is read each time */
        bool stale;
        bool neutral;
    } kinds[RULE_KINDS];
    int legacy_tables[2]; /* by "is IPv4", or -1 */
    char *own_cgroup;
    struct caller callers[CALLERS];
};

static void close_if_open(int fd)
{
    if (fd >= 0)
        close(fd);
}

struct rules *rules_new(void)
{
    struct rules *rules = g_new0(struct rules, 1);

    rules->changes = epoll_create1(EPOLL_CLOEXEC);
    for (enum rule_kind kind = 0; kind < RULE_KINDS; kind++) {
        struct epoll_event event = {EPOLLIN, {.u32 = kind}};
        int watch = rule_watch_open(kind);

        if (watch >= 0 && epoll_ctl(rules->changes, EPOLL_CTL_ADD, watch, &event) != 0)
            close(g_steal_fd(&watch));
        rules->kinds[kind].watch = watch;
        rules->kinds[kind].stale = true;
    }
    rules->legacy_tables[false] = rules->legacy_tables[true] = -1;
    rules->own_cgroup = cgroup_name_of_process(getpid());
    for (size_t i = 0; i < CALLERS; i++)
        rules->callers[i].cgroup = -1;
    return rules;
}

void rules_free(struct rules *rules)
{
    close_if_open(rules->changes);
    for (enum rule_kind kind = 0; kind < RULE_KINDS; kind++)
        close_if_open(rules->kinds[kind].watch);
    close_if_open(rules->legacy_tables[false]);
    close_if_open(rules->legacy_tables[true]);
    for (size_t i = 0; i < CALLERS; i++)
        close_if_open(rules->callers[i].cgroup);
    g_free(rules->own_cgroup);
    g_free(rules);
}

/* The kernel announces a change before the command that made it returns. */
static bool netlink_rules_are_neutral(struct rules *rules)
{
    struct epoll_event events[RULE_KINDS];
    int count = epoll_wait(rules->changes, events, RULE_KINDS, 0);

    for (int i = 0; i < count; i++) {
        rule_watch_drain(rules->kinds[events[i].data.u32].watch);
        rules->kinds[events[i].data.u32].stale = true;
    }
    for (enum rule_kind kind = 0; kind < RULE_KINDS; kind++) {
        if (rules->kinds[kind].stale || count < 0) {
            enum rule_verdict verdict = rule_dump(kind);

            rules->kinds[kind].neutral = verdict == RULES_NEUTRAL || verdict == RULES_ABSENT;
            rules->kinds[kind].stale = verdict == RULES_UNREADABLE ||
                                       (verdict != RULES_ABSENT && rules->kinds[kind].watch < 0);
        }
        if (!rules->kinds[kind].neutral)
            return false;
    }
    return true;
}

/* iptables-legacy announces nothing, so any table of its counts. */
static bool has_no_legacy_tables(struct rules *rules, bool ipv4)
{
    int *names = &rules->legacy_tables[ipv4];
    char octet;

    if (*names < 0)
        *names = open(ipv4 ? "/proc/net/ip_tables_names" : "/proc/net/ip6_tables_names",
                      O_RDONLY | O_CLOEXEC);
    if (*names < 0)
        return errno == ENOENT;

    ssize_t size = pread(*names, &octet, 1, 0);
    if (size < 0) /* the module has been unloaded */
        close(g_steal_fd(names));
    return size == 0;
}

static const struct caller *find_caller(struct rules *rules, pid_t pid)
{
    struct caller *caller = &rules->callers[(unsigned)pid % CALLERS];
    gint64 now = g_get_monotonic_time();

    if (caller->pid == pid && now < caller->expiry)
        return caller;

    g_autofree char *name = cgroup_name_of_process(pid);
    close_if_open(caller->cgroup);
    *caller = (struct caller){
        .pid = pid,
        .expiry = now + CALLER_LIFE_US,
        .shares_our_cgroup = g_strcmp0(name, rules->own_cgroup) == 0,
        .cgroup = name ? cgroup_open(name) : -1,
    };
    return caller;
}

/* Programs that we may not ask about still see raw segments, if they are our own cgroup's. */
static bool cgroup_is_neutral(struct rules *rules, pid_t pid, bool ipv4)
{
    const struct caller *caller = find_caller(rules, pid);
    int programs = cgroup_count_client_programs(caller->cgroup, ipv4);

    return programs == 0 || (programs < 0 && caller->shares_our_cgroup);
}

bool rules_ignore_user(struct rules *rules, bool ipv4)
{
    return netlink_rules_are_neutral(rules) && has_no_legacy_tables(rules, ipv4);
}

bool rules_ignore_sender(struct rules *rules, pid_t pid, bool ipv4)
{
    return rules_ignore_user(rules, ipv4) && cgroup_is_neutral(rules, pid, ipv4);
}
