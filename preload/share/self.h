/*
 * Where the library is, and how it follows a socket into a program whose environment lacks it.
 * Such a copy is a *guest*: it serves the sockets that came with it, leaves new ones on plain TCP,
 * and takes its own name out of the environment again.
 */
#pragma once

#include <limits.h>
#include <stdbool.h>
#include <stddef.h>

#define PRELOAD_VARIABLE "LD_PRELOAD="

/* At start-up. */
void self_locate(void);

bool self_is_guest(void);

/* Whether a program that starts with this environment loads the library. */
bool self_is_preloaded_by(char *const *environment);

/* The size of the variable that self_put_variable makes, or 0 if the loader would not find us. */
size_t self_variable_size(char *const *environment);

/* LD_PRELOAD as in `environment`, with the library added. */
void self_put_variable(char *out, char *const *environment, bool as_guest);

/* The path of inspace-relay, or NULL if it cannot be run from here. */
const char *self_relay(void);
