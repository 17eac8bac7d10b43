/* The INSPACE_* variables: one table for the library, which reads them, and `inspace run`. */
#pragma once

#include "proto/network.h"
#include "proto/option.h"

#include <inspace.h>
#include <limits.h>

enum {
    SETTINGS_NETWORKS_MAX = 256,
    SETTINGS_SOCKET_SIZE = 108, /* of sun_path */
    SETTINGS_PEERS_SIZE = 4096, /* what a request to the daemon has room for */
};

struct networks {
    size_t count;
    struct network items[SETTINGS_NETWORKS_MAX];
};

/* All zeroes is the defaults. */
struct settings {
    uint8_t mode; /* these four as in inspace.h */
    uint8_t handshake;
    uint8_t prefer;
    uint8_t layout;
    uint8_t require;
    uint8_t encrypt; /* as it was written: see settings_encryption */
    uint8_t verify_end;
    size_t options_size;
    char socket[SETTINGS_SOCKET_SIZE];
    struct networks only;
    struct networks except;
    char log[PATH_MAX];
    char peers[SETTINGS_PEERS_SIZE];
    uint8_t options[OPTIONS_MAX_SIZE];
};

enum setting_id {
    SETTING_SOCKET,
    SETTING_MODE,
    SETTING_HANDSHAKE,
    SETTING_PREFER,
    SETTING_LAYOUT,
    SETTING_OPTIONS,
    SETTING_ONLY,
    SETTING_EXCEPT,
    SETTING_REQUIRE,
    SETTING_LOG,
    SETTING_ENCRYPT,
    SETTING_PEERS,
    SETTING_VERIFY_END,
    SETTING_COUNT
};

struct setting {
    const char *variable; /* "INSPACE_MODE" */
    const char *valid;    /* completes "valid: ..." */
};

extern const struct setting settings_table[SETTING_COUNT];

/*
 * Sets one of them from `text`, in which blanks around items and letter case do not matter. Empty
 * text gives the default. Returns NULL, or what is wrong with it, and then leaves the default,
 * except that a malformed demand is left at its strictest: required, trusted, or no peer at all.
 */
const char *settings_parse(struct settings *settings, enum setting_id id, const char *text);

bool networks_contain(const struct networks *networks, const struct endpoint *peer);

/* Whether INSPACE_ONLY and INSPACE_EXCEPT let us try `peer`. */
bool settings_admit(const struct settings *settings, const struct endpoint *peer);

/* The level in force, as INSPACE_PEERS implies trusted. No mode lifts it. */
enum inspace_encrypt settings_encryption(const struct settings *settings);

/* Whether the user would rather have a failure than plain TCP. */
bool settings_forbid_fallback(const struct settings *settings);

/* The descriptor that a value of INSPACE_LOG stands for, or -1 if it is a path or empty. */
int settings_log_stream(const char *log);

enum answer {
    ANSWER_NO,
    ANSWER_YES,
    ANSWER_UNCLEAR,
};

/* Reads the usual spellings of yes and no. Blank text is no. */
enum answer settings_answer(const char *text);
