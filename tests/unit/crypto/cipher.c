/* The library's ciphers, against the example exchange and against each other. */
#include "preload/cipher/cipher.h"

#include "proto/crypto/record.h"
#include "tests/unit/crypto/example.h"

#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>
#include <stdio.h>
#include <string.h>

#include <cmocka.h>

cipher_entry inspace_cipher_1;

static _Alignas(CIPHER_CONTEXT_ALIGNMENT) uint8_t context[8192];

static void each_opens_and_seals_the_example(void **state)
{
    static const uint8_t frame[] = {0, 3, 0, 1, 'G', 'E', 'T'};
    struct bytes record = example("records[0].octets");
    const uint8_t *ciphertext = record.data + RECORD_HEADER_SIZE;
    uint8_t associated[RECORD_ASSOCIATED_SIZE], out[sizeof frame], tag[CIPHER_TAG_SIZE];
    struct cipher_text text = {record.data + RECORD_NONCE_OFFSET,
                               {associated, sizeof associated},
                               {ciphertext, sizeof frame},
                               out};
    const struct cipher *cipher;

    (void)state;
    record_put_associated(associated, 0, sizeof frame);
    for (unsigned rank = 0; (cipher = inspace_cipher_1(rank)); rank++) {
        print_message("%s\n", cipher->name);
        assert_true(cipher->context_size <= sizeof context);
        cipher->expand(context, example("client_key").data);

        text.in.data = ciphertext;
        cipher->decrypt(context, &text, tag);
        assert_memory_equal(out, frame, sizeof frame);
        assert_true(cipher->tags_match(tag, ciphertext + sizeof frame));

        text.in.data = out;
        cipher->encrypt(context, &text, tag);
        assert_memory_equal(out, ciphertext, sizeof frame);
        assert_memory_equal(tag, ciphertext + sizeof frame, sizeof tag);
        tag[sizeof tag - 1] ^= 1;
        assert_false(cipher->tags_match(tag, ciphertext + sizeof frame));
    }
}

/* Each seals a message in place, and the next, or else the first, opens it. */
static void pass_round(size_t size)
{
    static uint8_t plaintext[RECORD_FRAME_MAX + 64], buffer[sizeof plaintext];
    uint8_t *octets = buffer + size % 16, sealed[CIPHER_TAG_SIZE], opened[CIPHER_TAG_SIZE];
    struct cipher_text text = {plaintext + 40, {plaintext + 32, size % 11}, {octets, size}, octets};
    const struct cipher *cipher;

    for (size_t i = 0; i < size + 64; i++)
        plaintext[i] = (uint8_t)(i * 131 + size);
    memcpy(octets, plaintext, size);
    for (unsigned rank = 0; (cipher = inspace_cipher_1(rank)); rank++) {
        const struct cipher *next = inspace_cipher_1(inspace_cipher_1(rank + 1) ? rank + 1 : 0);

        cipher->expand(context, plaintext);
        cipher->encrypt(context, &text, sealed);
        assert_memory_not_equal(octets, plaintext, size);
        next->expand(context, plaintext);
        next->decrypt(context, &text, opened);
        assert_memory_equal(octets, plaintext, size);
        assert_memory_equal(sealed, opened, sizeof sealed);
    }
}

static void they_agree_at_every_size(void **state)
{
    (void)state;
    for (size_t size = RECORD_FRAME_MIN; size < RECORD_FRAME_MAX; size += size < 1700 ? 1 : 97)
        pass_round(size);
    pass_round(RECORD_FRAME_MAX);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(each_opens_and_seals_the_example),
        cmocka_unit_test(they_agree_at_every_size),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
