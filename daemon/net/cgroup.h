/*
 * A cgroup's packet rules, such as IPAddressDeny=, apply to the sockets that were made in it.
 * Accepted sockets are made in the daemon's, so a listener elsewhere must have no such rules.
 */
#pragma once

#include <stdbool.h>
#include <stdint.h>
#include <sys/types.h>

/* The cgroup that was last asked about. Starts zeroed. */
struct cgroup {
    uint64_t id;
    int directory;
};

/* Its path within the hierarchy, to be freed. NULL if that process cannot be seen. */
char *cgroup_name_of_process(pid_t pid);

/* Its directory, or -1. */
int cgroup_open(const char *name);

/* How many programs bear on a connect from that cgroup, or -1 if the kernel will not say. */
int cgroup_count_client_programs(int directory, bool ipv4);

/* False if that process, or the cgroup file system, cannot be seen. */
bool cgroup_of_process(pid_t pid, uint64_t *id);

/* True only if the kernel says, now, that no program filters this cgroup's packets. */
bool cgroup_is_free_of_rules(struct cgroup *cgroup, uint64_t id);

void cgroup_clear(struct cgroup *cgroup);
