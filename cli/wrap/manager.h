/* systemd, as the system's manager or the user's: its units, and our drop-ins for them. */
#pragma once

#include <glib.h>
#include <stdbool.h>

#define MANAGER_DROP_IN_MARK "# Written by `inspace service enable`."

/* A unit's properties, for unit_property. There are none if there is no manager to ask. */
GHashTable *manager_show(bool for_user, const char *unit);

char *manager_drop_in_path(bool for_user, const char *unit);

/* Writes it, or for NULL removes it, unless it lacks our mark. Returns the exit status. */
int manager_set_drop_in(const char *path, const char *text);

bool manager_reload(bool for_user);
