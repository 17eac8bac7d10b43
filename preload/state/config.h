/* The INSPACE_* variables. */
#pragma once

#include "ipc/shared.h"
#include "wrap/settings.h"

/* Read-only once loaded. */
extern struct settings settings;
extern bool settings_malformed;

/* A guest (share/self.h) leaves new sockets on plain TCP. */
void config_load(bool guest);

/* For a socket that the program has said nothing about. */
struct choices default_choices(void);
