/* What this host has and allows: our own files, the daemon, the group, privileges. */
#pragma once

#include <stdbool.h>

#define HOST_USER "inspace"
#define HOST_GROUP "inspace"
#define HOST_LIBRARY "libinspace.so"
#define HOST_NAMESPACE_ADVICE "use 'inspace run' with CAP_NET_RAW and CAP_NET_ADMIN"

/* Found relative to this executable, whether built or installed anywhere. NULL if absent. */
char *host_library_path(void);
char *host_daemon_path(void);

/* A non-blocking connection to the daemon's socket, or -1 with errno set. */
int host_dial_daemon(const char *socket_path);

/* 0 if something listens on the daemon's socket, or else the errno. */
int host_try_daemon(const char *socket_path);

/* Whether it listens in another network namespace, and so cannot serve this one. */
bool host_daemon_is_elsewhere(const char *socket_path);

/* What to do about an errno from host_try_daemon. */
char *host_daemon_advice(const char *socket_path, int error);

/* Whether a program that we start gets CAP_NET_RAW and CAP_NET_ADMIN. */
bool host_may_start_daemon(void);

bool host_runs_systemd(void);

enum membership {
    MEMBERSHIP_NO_GROUP,
    MEMBERSHIP_NONE,
    MEMBERSHIP_AT_NEXT_LOGIN,
    MEMBERSHIP_ACTIVE,
};

enum membership host_membership(void);

/* How this user comes to be an active member. */
char *host_membership_advice(void);
