/* What the verbs of the inspace command share. */
#pragma once

#include <glib.h>
#include <stdbool.h>

enum status {
    STATUS_OK,
    STATUS_FAILED,
    STATUS_USAGE,
    STATUS_NO_DAEMON,
    STATUS_DENIED,
};

struct verb {
    const char *name;
    const char *arguments; /* for the usage line */
    const char *summary;   /* one line */
    const char *details;   /* ends --help: more about the verb, and examples */
    bool wraps_command;    /* its options end at the first operand */

    /* argv[0] is the verb's name. Returns the exit status. */
    int (*run)(int argc, char **argv);
};

/* Options that every verb takes, before or after its name. */
struct common_options {
    gboolean json;
    char *socket; /* --socket, or NULL: see cli_socket_path */
};

extern struct common_options cli_options;

/*
 * Parses the common options and `entries`, which may be NULL, and leaves the operands from argv[1]
 * on, without any "--". Exits after --help or a usage error.
 */
void cli_parse(const struct verb *verb, const GOptionEntry *entries, int *argc, char ***argv);

/* From --socket, INSPACE_SOCKET or the default. */
const char *cli_socket_path(void);

/* Each prints "inspace: " and a line on stderr. Those that return an exit status say which. */
void cli_warn(const char *format, ...) G_GNUC_PRINTF(1, 2);
int cli_fail(enum status status, const char *format, ...) G_GNUC_PRINTF(2, 3);
int cli_usage_error(const struct verb *verb, const char *format, ...) G_GNUC_PRINTF(2, 3);

extern const struct verb verb_doctor;
extern const struct verb verb_forward;
extern const struct verb verb_key;
extern const struct verb verb_peers;
extern const struct verb verb_run;
extern const struct verb verb_service;
extern const struct verb verb_systemd_run;
extern const struct verb verb_status;
extern const struct verb verb_whitelist;
extern const struct verb verb_connections;
extern const struct verb verb_watch;
extern const struct verb verb_probe;

/* A caller that ignores SIGCHLD would leave our children no exit status. A command inherits it. */
void cli_claim_children(void);
void cli_disclaim_children(void);
