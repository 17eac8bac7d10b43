#include "proto/crypto/options.h"

#include <string.h>

enum {
    EXID_SIZE = 2,
};

enum crypto_option crypto_option_of(const struct tcp_option *option)
{
    if (option->kind != OPTION_EXPERIMENT || option->data.size < EXID_SIZE)
        return CRYPTO_OPTION_NONE;

    uint16_t exid = load16(option->data.data);

    switch (exid) {
    case CRYPTO_OPTION_KEY:
    case CRYPTO_OPTION_RETRY:
    case CRYPTO_OPTION_REKEY:
    case CRYPTO_OPTION_END:
    case CRYPTO_OPTION_URGENT:
        return (enum crypto_option)exid;
    default:
        return CRYPTO_OPTION_NONE;
    }
}

static struct bytes after_exid(const struct tcp_option *option)
{
    return (struct bytes){option->data.data + EXID_SIZE, option->data.size - EXID_SIZE};
}

bool crypto_option_find(struct bytes list, enum crypto_option which, struct bytes *data)
{
    struct tcp_option option;

    while (option_next(&list, &option)) {
        if (crypto_option_of(&option) != which)
            continue;
        if (data)
            *data = after_exid(&option);
        return true;
    }
    return false;
}

uint8_t *crypto_option_put(uint8_t *out, enum crypto_option which, struct bytes data)
{
    out[0] = OPTION_EXPERIMENT;
    out[1] = (uint8_t)(CRYPTO_OPTION_HEADER_SIZE + data.size);
    store16(out + 2, (uint16_t)which);
    return bytes_put(out + CRYPTO_OPTION_HEADER_SIZE, data);
}

size_t crypto_options_remove(struct bytes list, uint8_t *out)
{
    struct tcp_option option;
    size_t size = 0;

    while (option_next(&list, &option)) {
        if (crypto_option_of(&option) != CRYPTO_OPTION_NONE)
            continue;
        memmove(out + size, option.data.data - 2, option.data.size + 2);
        size += option.data.size + 2;
    }
    return size;
}

uint8_t *key_options_put(uint8_t *out, struct bytes data)
{
    while (data.size > 0)
        out = crypto_option_put(out, CRYPTO_OPTION_KEY, bytes_take(&data, KEY_PIECE_MAX));
    return out;
}

size_t key_options_join(struct bytes list, uint8_t out[KEY_DATA_MAX])
{
    struct tcp_option option;
    bool begun = false;
    bool ended = false;
    size_t size = 0;

    while (option_next(&list, &option)) {
        if (crypto_option_of(&option) != CRYPTO_OPTION_KEY) {
            ended = begun;
            continue;
        }

        struct bytes piece = after_exid(&option);

        if (ended || piece.size > KEY_DATA_MAX - size)
            return 0;
        bytes_put(out + size, piece);
        size += piece.size;
        begun = true;
    }
    return list.size == 0 ? size : 0;
}
