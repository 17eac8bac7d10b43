/* The payload of a Noise message: fields of type:8 length:16 value, in rising order of type. */
#pragma once

#include "proto/bytes.h"

#include <stdbool.h>

enum field_type {
    FIELD_KEM_KEY = 1,
    FIELD_KEM_CIPHERTEXT,
    FIELD_DIGEST,
    FIELD_PORT,
    FIELD_USER,
    FIELD_WANTS_END,
    FIELD_TYPE_LIMIT,
};

enum {
    FIELD_HEADER_SIZE = 3,
};

/* By type. A field that is absent has NULL for its data; one that is empty has not. */
struct fields {
    struct bytes of[FIELD_TYPE_LIMIT];
};

/*
 * Reads the payload of message 1, 2 or 3, and skips the fields that this message does not define.
 * False for an overrun, a type that does not rise, a missing Digest or Port, a value of the wrong
 * size, or a User with a control character.
 */
bool fields_decode(struct bytes payload, unsigned message, struct fields *out);

/* Returns the size written. */
size_t fields_encode(const struct fields *fields, uint8_t *out);

/* Whether `fields_decode` would take this as a User. */
bool field_is_user(struct bytes name);
