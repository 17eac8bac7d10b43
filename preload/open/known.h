/* What the daemon has published about servers (proto/hints.h). */
#pragma once

#include "proto/hints.h"

enum hint known_server(const struct endpoint *server);
