/* Key agreement's primitives, from OpenSSL. They share contexts, so one thread uses them all. */
#pragma once

#include "proto/crypto/primitives.h"

#include <glib.h>

#define CRYPTO_ERROR crypto_error_quark()
GQuark crypto_error_quark(void);

/* The same table at each call. It has ML-KEM if the libcrypto that is loaded has: 3.5 or later. */
const struct primitives *primitives_open(GError **error);

/* Frees the contexts, and the keys that were made ahead of time. */
void primitives_close(void);

/* Whether keys could be made ahead of time. Never, for a kind of key that nobody has yet taken. */
bool primitives_want_refill(void);

/* Makes one, for an idle loop. Returns whether to call again. */
bool primitives_refill(void);

/* The pair that has this private half. The table's dh_free frees it. */
bool primitives_import(const uint8_t private_key[DH_SIZE], struct dh_pair *out);

/* Octets that are fit for a secret. */
bool primitives_random(uint8_t *out, size_t size);
