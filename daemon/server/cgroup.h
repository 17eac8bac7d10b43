/*
 * A cgroup's packet rules, such as IPAddressDeny=, apply to the sockets that were made in it.
 * Accepted sockets are made in the daemon's, so a listener elsewhere must have no such rules.
 */
#pragma once

#include "daemon/server/lookup.h"

/* The cgroup that was last asked about. Starts zeroed. */
struct cgroup {
    uint64_t id;
    int directory;
};

/* The cgroup of the sockets that this process makes. False if sock_diag cannot tell. */
bool cgroup_of_own_sockets(struct lookup *lookup, uint64_t *id);

/* False if that process, or the cgroup file system, cannot be seen. */
bool cgroup_of_process(pid_t pid, uint64_t *id);

/* True only if the kernel says, now, that no program filters this cgroup's packets. */
bool cgroup_is_free_of_rules(struct cgroup *cgroup, uint64_t id);

void cgroup_clear(struct cgroup *cgroup);
