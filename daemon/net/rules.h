/*
 * Whether the host's rules can tell the daemon's raw segments from a program's own.
 *
 * Raw segments pass the firewall and the routes with the program's addresses, mark and device. But
 * they have the daemon's owner and cgroup, and to routing rules and IPsec they have no ports. Where
 * any rule looks at those, or cannot be read, a raw SYN might go where the program's would not.
 */
#pragma once

#include <stdbool.h>
#include <sys/types.h>

struct rules *rules_new(void);
void rules_free(struct rules *rules);

/* True only if the kernel says, now, that nothing would tell. `pid` is 0 if it is unknown. */
bool rules_ignore_sender(struct rules *rules, pid_t pid, bool ipv4);

/* Likewise, of all but cgroups' programs. */
bool rules_ignore_user(struct rules *rules, bool ipv4);
