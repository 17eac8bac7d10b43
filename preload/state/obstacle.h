/*
 * What keeps a whole process on plain TCP: code in it that could read or write a socket without
 * passing through the library.
 */
#pragma once

#include "proto/reason.h"

#include <stdbool.h>

/* REASON_NONE if there is none. */
enum reason obstacle(void);

/* It lasts until exec. Returns whether it is the first. */
bool obstacle_set(enum reason reason);
