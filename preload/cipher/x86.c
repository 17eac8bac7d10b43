/* The direct functions need no manager, which the library would allocate. */
#include "preload/cipher/x86.h"

#include "preload/cipher/portable.h"

#include <cpuid.h>
#include <intel-ipsec-mb.h>

/* The library exports these, but its header has only the older ones. */
__typeof__(aes_gcm_precomp_256_avx_gen4) aes_gcm_precomp_256_vaes_avx512;
__typeof__(aes_gcm_enc_256_avx_gen4) aes_gcm_enc_256_vaes_avx512, aes_gcm_dec_256_vaes_avx512;

struct context {
    struct gcm_key_data key;
    struct gcm_context_data message; /* has the hash's state, so it is kept as a key is */
};

#define DEFINE_CIPHER(name, key_expansion, variant)                                                \
    CLEARS_REGISTERS static void name##_expand(void *memory, const uint8_t key[CIPHER_KEY_SIZE])   \
    {                                                                                              \
        struct context *context = memory;                                                          \
                                                                                                   \
        key_expansion(key, context->key.expanded_keys);                                            \
        aes_gcm_precomp_256_##variant(&context->key);                                              \
        RETURN_HERE();                                                                             \
    }                                                                                              \
    DEFINE_DIRECTION(name##_encrypt, aes_gcm_enc_256_##variant)                                    \
    DEFINE_DIRECTION(name##_decrypt, aes_gcm_dec_256_##variant)                                    \
    static const struct cipher name = {                                                            \
        "ipsec-mb " #name, sizeof(struct context), name##_expand,                                  \
        name##_encrypt,    name##_decrypt,         portable_tags_match,                            \
    }

#define DEFINE_DIRECTION(name, function)                                                           \
    CLEARS_REGISTERS static void name(void *memory, const struct cipher_text *text,                \
                                      uint8_t tag[CIPHER_TAG_SIZE])                                \
    {                                                                                              \
        struct context *context = memory;                                                          \
                                                                                                   \
        function(&context->key, &context->message, text->out, text->in.data, text->in.size,        \
                 text->nonce, text->associated.data, text->associated.size, tag, CIPHER_TAG_SIZE); \
        RETURN_HERE();                                                                             \
    }

DEFINE_CIPHER(avx512, aes_keyexp_256_enc_avx512, vaes_avx512);
DEFINE_CIPHER(avx2, aes_keyexp_256_enc_avx2, avx_gen4);

static bool has_wide_aes(void)
{
    unsigned a, b, c = 0, d;

    __get_cpuid_count(7, 0, &a, &b, &c, &d);
    return (c & bit_VAES) && (c & bit_VPCLMULQDQ) && __builtin_cpu_supports("avx512f") &&
           __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512dq") &&
           __builtin_cpu_supports("avx512vl");
}

unsigned x86_ciphers(const struct cipher *out[X86_CIPHERS_MAX])
{
    unsigned count = 0;

    __builtin_cpu_init();
    if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("bmi2") ||
        !__builtin_cpu_supports("aes") || !__builtin_cpu_supports("pclmul"))
        return 0;
    if (has_wide_aes())
        out[count++] = &avx512;
    out[count++] = &avx2;
    return count;
}
