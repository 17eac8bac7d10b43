#include "tests/unit/codec/octets.h"

#include <stdlib.h>

enum {
    BLOCKS_KEPT = 256,
};

struct bytes hex(const char *text)
{
    static uint8_t *blocks[BLOCKS_KEPT];
    static size_t next;
    size_t digits = 0;

    for (const char *at = text; *at; at++)
        digits += *at != ' ';
    assert_true(digits % 2 == 0);
    if (digits < 2)
        return (struct bytes){0};

    uint8_t **block = &blocks[next++ % BLOCKS_KEPT];
    free(*block);
    *block = malloc(digits / 2);
    for (size_t i = 0; i < digits / 2; i++, text += 2) {
        while (*text == ' ')
            text++;
        (*block)[i] = (uint8_t)strtoul((char[]){text[0], text[1], '\0'}, NULL, 16);
    }
    return (struct bytes){*block, digits / 2};
}
