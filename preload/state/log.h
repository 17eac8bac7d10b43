/* All that the library ever prints: INSPACE_LOG's JSON lines, and warnings on stderr. */
#pragma once

#include "ipc/encryption.h"
#include "ipc/shared.h"
#include "proto/reason.h"
#include "wrap/settings.h"

/* `target` is a value of INSPACE_LOG. */
void log_open(const char *target);
bool log_is_on(void);

/* From now on, the first failed outcome for each reason also gets a line on standard error. */
void log_explain_refusals(void);

/* `event` is connect, accept or listen. With an `error`, the outcome is "failed". */
void log_outcome(const char *event, const struct shared_socket *shared, enum reason reason,
                 int error);

/* In place of log_outcome: for a connection that is encrypted, and for a REPLY_REFUSED. */
void log_encrypted(const char *event, const struct shared_socket *shared,
                   const struct peer_identity *peer);
void log_refusal(const char *event, const struct shared_socket *shared, enum reason reason,
                 int error, const struct refusal *refusal);

/* `place` is prefix, suffix or stream. */
void log_option(const struct shared_socket *shared, const char *place, uint64_t offset,
                const struct tcp_option *option);

/* `key` may be NULL. */
void log_event(const char *event, const struct shared_socket *shared, const char *key,
               const char *value);

/* The whole process is on plain TCP. If the user has `forbidden` that, stderr is told too. */
void log_obstacle(enum reason reason, bool forbidden);

/* A child will escape the user's demands. `cause` completes a sentence that begins with `path`. */
void log_unwrapped(const char *path, const char *cause);

void warn_of_setting(const struct setting *setting, const char *text, const char *error);

/* It would inherit a framed connection, and has no way to read it. */
void warn_of_program(const char *path);

/* Once in a process, and only to a terminal. */
void warn_of_daemon(enum reason reason, const char *path);
