/* The filter that hides the daemon's segments from a listener. */
#pragma once

#include "daemon/net/inspect.h"

/*
 * Whether the listener can take it: REASON_NONE if nothing hangs on the socket but, perhaps, the
 * filter itself. A filter or MD5 keys of its own would be bypassed by an Upgraded Connection.
 */
enum reason listener_filter_check(int listener, const struct socket_facts *facts);

/* For a listener that has passed the check. Updates `facts->attached`. */
bool listener_filter_attach(int listener, struct socket_facts *facts);

/* Leaves any other filter alone. */
void listener_filter_detach(int listener);
