/* What in a systemd unit's settings keeps the library out, or the daemon out of reach. */
#pragma once

#include <glib.h>
#include <stdbool.h>

/* A table of names and values, as `systemctl show` prints them. */
GHashTable *unit_properties_new(void);

/* Takes NAME=VALUE. A repeated name adds to a list. */
void unit_properties_add(GHashTable *properties, const char *assignment);

/* "" if it is not set. */
const char *unit_property(GHashTable *properties, const char *name);

/* Warns of each obstacle. False if the unit would then run on a plain TCP that is forbidden. */
bool unit_admit(const char *name, GHashTable *properties, GStrv environment);
