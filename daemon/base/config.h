/* inspaced.conf. The daemon has one struct config, which a reload changes in place. */
#pragma once

#include "proto/crypto/agreement.h"
#include "proto/endpoint.h"

#include <glib.h>

#define CONFIG_DEFAULT_PATH "/etc/inspace/inspaced.conf"

/* field, key, default, least, most */
#define CONFIG_LIMITS(X)                                                                           \
    X(whitelist_size, "whitelist-size", 1 << 20, 1, 1 << 24)                                       \
    X(half_open, "half-open", 4096, 1, 1 << 20)                                                    \
    X(cookie_threshold, "cookie-threshold", 1024, 0, 1 << 20)                                      \
    X(sessions_per_user, "sessions-per-user", 4096, 1, 1 << 20)                                    \
    X(calls_per_user, "calls-per-user", 1024, 1, 1 << 20)                                          \
    X(listeners_per_user, "listeners-per-user", 256, 1, 1 << 20)

/* field, key, default in seconds */
#define CONFIG_DURATIONS(X)                                                                        \
    X(expire_upgraded, "expire-upgraded", 24 * 60 * 60)                                            \
    X(expire_legacy, "expire-legacy", 60 * 60)                                                     \
    X(expire_blocked, "expire-blocked", 60)                                                        \
    X(expire_blocked_max, "expire-blocked-max", 24 * 60 * 60)                                      \
    X(expire_unsafe, "expire-unsafe", 30 * 24 * 60 * 60)

struct config {
    bool enabled; /* §4.3's host-wide switch */
    enum kem_policy post_quantum;
    GArray *excluded; /* of struct network; NULL when there are none */
    char *question;   /* about the first value that may not say what was meant, or NULL */
#define X(field, ...) uint32_t field;
    CONFIG_LIMITS(X)
    CONFIG_DURATIONS(X)
#undef X
};

struct config config_defaults(void);
void config_clear(struct config *config);

/*
 * Replaces `*config` with the defaults, overridden by the file. A NULL `path` is the default file,
 * which need not exist. An error names file, line and cause, and leaves `*config` as it was.
 */
bool config_load(struct config *config, const char *path, GError **error);

/* The same for a file's contents. */
bool config_parse(struct config *config, const char *name, GBytes *contents, GError **error);

/* The exclusions as they were understood, with commas between; "" if there are none. */
char *config_format_exclusions(const struct config *config);

/* Whether connections to `server` stay on plain TCP. For a listener, pass its own address. */
bool config_excludes(const struct config *config, const struct endpoint *server);
