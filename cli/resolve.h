/* HOST:PORT on the command line. */
#pragma once

#include "cli/cli.h"

/* Appends an admin_server for each of the host's addresses, or explains and returns the status. */
int resolve_server(const struct verb *verb, const char *text, GArray *servers);
