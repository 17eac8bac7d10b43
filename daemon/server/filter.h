/* The filter that hides the daemon's segments from a listener, or its gate: see proto/gate.h. */
#pragma once

#include "daemon/net/inspect.h"
#include "ipc/request.h"

/*
 * Whether the listener can take it: REASON_NONE if nothing hangs on the socket but, perhaps, the
 * filter itself, or a gate if `terms` call for one. A filter or MD5 keys of its own would be
 * bypassed by an Upgraded Connection.
 */
enum reason listener_filter_check(int listener, const struct socket_facts *facts,
                                  const struct encryption_terms *terms);

/* For a listener that has passed the check. Updates `facts->attached`. */
bool listener_filter_attach(int listener, struct socket_facts *facts,
                            const struct encryption_terms *terms);

/* Leaves a gate alone, and any other filter. */
void listener_filter_detach(int listener);
