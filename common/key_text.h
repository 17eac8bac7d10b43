/* Public keys as people pass them around: one line of base64. */
#pragma once

#include "proto/crypto/suite.h"

#include <glib.h>
#include <stdbool.h>

/* Begins the host key's file. */
#define KEY_PRIVATE_PREFIX "INSPACE-PRIVATE-KEY-1:"

enum {
    KEY_TEXT_SIZE = 45,
};

/* Returns `out`. */
char *key_format(const uint8_t key[DH_SIZE], char out[KEY_TEXT_SIZE]);

/* Allows spaces around it. An error never quotes the text, which may be a secret. */
bool key_parse(const char *text, uint8_t out[DH_SIZE], GError **error);

/* False, with the cause, for octets that cannot be any host's public key. */
bool key_check(const uint8_t key[DH_SIZE], GError **error);

/* False, with the cause, for text that is plainly a private key: ours, or one in PEM. */
bool key_check_not_private(const char *text, GError **error);
