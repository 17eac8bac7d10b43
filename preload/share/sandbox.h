/* Whether the program's seccomp filters leave us the calls that passing a socket takes. */
#pragma once

#include <linux/filter.h>
#include <stdbool.h>

/* Before `filter` is installed. It may be NULL. */
void sandbox_inspect(const struct sock_fprog *filter);

bool sandbox_allows_passing(void);
