/* What the daemon tells its operator. */
#pragma once

#include <glib.h>

/* One line on stderr. */
void daemon_log(const char *format, ...) G_GNUC_PRINTF(1, 2);
