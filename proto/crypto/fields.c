#include "proto/crypto/fields.h"

#include "proto/crypto/suite.h"

#define IN(message) (1U << (message))

static const struct {
    unsigned messages;
    bool required;
    size_t least;
    size_t most;
} rules[FIELD_TYPE_LIMIT] = {
    [FIELD_KEM_KEY] = {IN(1), false, KEM_KEY_SIZE, KEM_KEY_SIZE},
    [FIELD_KEM_CIPHERTEXT] = {IN(2), false, KEM_CIPHERTEXT_SIZE, KEM_CIPHERTEXT_SIZE},
    [FIELD_DIGEST] = {IN(2) | IN(3), true, HASH_SIZE, HASH_SIZE},
    [FIELD_PORT] = {IN(2), true, sizeof(uint16_t), sizeof(uint16_t)},
    [FIELD_USER] = {IN(3), false, 0, USER_NAME_MAX},
    [FIELD_WANTS_END] = {IN(2) | IN(3), false, 0, 0},
};

bool field_is_user(struct bytes name)
{
    for (size_t i = 0; i < name.size; i++) {
        if (name.data[i] < ' ' || name.data[i] == '\x7f')
            return false;
    }
    return name.size <= USER_NAME_MAX;
}

static bool follow_the_rules(const struct fields *fields, unsigned message)
{
    for (int type = 0; type < FIELD_TYPE_LIMIT; type++) {
        struct bytes value = fields->of[type];

        if (value.data ? value.size < rules[type].least || value.size > rules[type].most
                       : rules[type].required && (rules[type].messages & IN(message)))
            return false;
    }
    return field_is_user(fields->of[FIELD_USER]);
}

bool fields_decode(struct bytes payload, unsigned message, struct fields *out)
{
    *out = (struct fields){0};
    for (int previous = -1; payload.size > 0;) {
        struct bytes header = bytes_take(&payload, FIELD_HEADER_SIZE);

        if (header.size < FIELD_HEADER_SIZE || header.data[0] <= previous ||
            load16(header.data + 1) > payload.size)
            return false;

        int type = header.data[0];
        struct bytes value = bytes_take(&payload, load16(header.data + 1));

        if (type < FIELD_TYPE_LIMIT && (rules[type].messages & IN(message)))
            out->of[type] = value;
        previous = type;
    }
    return follow_the_rules(out, message);
}

size_t fields_encode(const struct fields *fields, uint8_t *out)
{
    uint8_t *at = out;

    for (int type = 0; type < FIELD_TYPE_LIMIT; type++) {
        if (!fields->of[type].data)
            continue;
        at[0] = (uint8_t)type;
        store16(at + 1, (uint16_t)fields->of[type].size);
        at = bytes_put(at + FIELD_HEADER_SIZE, fields->of[type]);
    }
    return (size_t)(at - out);
}
