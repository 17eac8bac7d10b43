/* What the daemon has published about servers (ipc/hints.h). */
#pragma once

#include "ipc/hints.h"

enum hint known_server(const struct endpoint *server);
