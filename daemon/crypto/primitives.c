/*
 * OpenSSL 3 spends more on finding an algorithm and making a context than on a short message, so
 * each is done once. A dh_secret is an EVP_PKEY_CTX that is ready to derive, and a kem_secret is an
 * EVP_PKEY. OpenSSL wipes both when it frees them.
 */
#include "daemon/crypto/primitives.h"

#include <openssl/core_names.h>
#include <openssl/err.h>
#include <openssl/evp.h>
#include <openssl/rand.h>

#define KEM_NAME "ML-KEM-768"

enum {
    DH_POOL_SIZE = 64,
    KEM_POOL_SIZE = 16,
};

struct kem_pair {
    struct kem_secret *secret;
    uint8_t key[KEM_KEY_SIZE];
};

static struct {
    struct primitives table;
    EVP_MD *sha256;
    EVP_MD_CTX *hash;
    EVP_MAC_CTX *hmac;
    EVP_CIPHER_CTX *cipher;
    EVP_PKEY_CTX *dh_maker;
    EVP_PKEY *dh_peer; /* takes each public key in turn */
    EVP_PKEY_CTX *kem_maker;

    bool dh_taken;
    bool kem_taken;
    size_t dh_count;
    size_t kem_count;
    struct dh_pair dh_pool[DH_POOL_SIZE];
    struct kem_pair kem_pool[KEM_POOL_SIZE];
} shared;

G_DEFINE_QUARK(inspace_crypto_error, crypto_error)

/* A failure leaves entries in OpenSSL's queue of errors, which nobody reads. */
static bool checked(bool succeeded)
{
    if (!succeeded)
        ERR_clear_error();
    return succeeded;
}

static bool hash_begin(void)
{
    return checked(EVP_DigestInit_ex2(shared.hash, shared.sha256, NULL));
}

static bool hash_add(struct bytes part)
{
    return checked(EVP_DigestUpdate(shared.hash, part.data, part.size));
}

static bool hash_end(uint8_t out[HASH_SIZE])
{
    return checked(EVP_DigestFinal_ex(shared.hash, out, NULL));
}

static bool hmac(const uint8_t key[HASH_SIZE], struct bytes first, struct bytes second,
                 uint8_t out[HASH_SIZE])
{
    size_t size;

    return checked(EVP_MAC_init(shared.hmac, key, HASH_SIZE, NULL) &&
                   EVP_MAC_update(shared.hmac, first.data, first.size) &&
                   EVP_MAC_update(shared.hmac, second.data, second.size) &&
                   EVP_MAC_final(shared.hmac, out, &size, HASH_SIZE));
}

static bool run_cipher(bool seals, const uint8_t *key, const uint8_t *nonce,
                       struct bytes associated, struct bytes in, uint8_t *out)
{
    int size;

    return EVP_CipherInit_ex2(shared.cipher, NULL, key, nonce, seals, NULL) &&
           EVP_CipherUpdate(shared.cipher, NULL, &size, associated.data, (int)associated.size) &&
           EVP_CipherUpdate(shared.cipher, out, &size, in.data, (int)in.size);
}

static bool cipher_seal(const uint8_t key[CIPHER_KEY_SIZE], const uint8_t nonce[CIPHER_NONCE_SIZE],
                        struct bytes associated, struct bytes plaintext, uint8_t *out)
{
    uint8_t *tag = out + plaintext.size;
    int size;

    return checked(run_cipher(true, key, nonce, associated, plaintext, out) &&
                   EVP_CipherFinal_ex(shared.cipher, tag, &size) &&
                   EVP_CIPHER_CTX_ctrl(shared.cipher, EVP_CTRL_AEAD_GET_TAG, CIPHER_TAG_SIZE, tag) >
                       0);
}

static bool cipher_open(const uint8_t key[CIPHER_KEY_SIZE], const uint8_t nonce[CIPHER_NONCE_SIZE],
                        struct bytes associated, struct bytes sealed, uint8_t *out)
{
    uint8_t tag[CIPHER_TAG_SIZE];
    int size;

    if (sealed.size < sizeof tag)
        return false;

    struct bytes ciphertext = bytes_take(&sealed, sealed.size - sizeof tag);

    bytes_put(tag, sealed);
    return checked(run_cipher(false, key, nonce, associated, ciphertext, out) &&
                   EVP_CIPHER_CTX_ctrl(shared.cipher, EVP_CTRL_AEAD_SET_TAG, sizeof tag, tag) > 0 &&
                   EVP_CipherFinal_ex(shared.cipher, tag, &size));
}

/* Consumes `key`, which may be NULL. */
static bool make_pair(EVP_PKEY *key, struct dh_pair *out)
{
    EVP_PKEY_CTX *context = key ? EVP_PKEY_CTX_new_from_pkey(NULL, key, NULL) : NULL;
    size_t size = DH_SIZE;
    bool made = context && EVP_PKEY_derive_init(context) > 0 &&
                EVP_PKEY_get_raw_public_key(key, out->public_key, &size);

    if (!made)
        EVP_PKEY_CTX_free(g_steal_pointer(&context));
    out->secret = (struct dh_secret *)context;
    EVP_PKEY_free(key);
    return checked(made);
}

static EVP_PKEY *generate(EVP_PKEY_CTX *maker)
{
    EVP_PKEY *key = NULL;

    return checked(EVP_PKEY_generate(maker, &key) > 0) ? key : NULL;
}

static bool add_dh_pair(void)
{
    bool made = make_pair(generate(shared.dh_maker), &shared.dh_pool[shared.dh_count]);

    shared.dh_count += made;
    return made;
}

static bool dh_generate(struct dh_pair *out)
{
    shared.dh_taken = true;
    if (shared.dh_count == 0 && !add_dh_pair())
        return false;
    *out = shared.dh_pool[--shared.dh_count];
    return true;
}

/* Any 32 octets are a valid X25519 key, so there is nothing to validate before deriving. */
static bool dh(struct dh_secret *secret, const uint8_t public_key[DH_SIZE], uint8_t out[DH_SIZE])
{
    EVP_PKEY_CTX *context = (EVP_PKEY_CTX *)secret;
    size_t size = DH_SIZE;

    return checked(EVP_PKEY_set1_encoded_public_key(shared.dh_peer, public_key, DH_SIZE) > 0 &&
                   EVP_PKEY_derive_set_peer_ex(context, shared.dh_peer, 0) > 0 &&
                   EVP_PKEY_derive(context, out, &size) > 0);
}

static void dh_free(struct dh_secret *secret)
{
    EVP_PKEY_CTX_free((EVP_PKEY_CTX *)secret);
}

static bool add_kem_pair(void)
{
    struct kem_pair *pair = &shared.kem_pool[shared.kem_count];
    EVP_PKEY *key = generate(shared.kem_maker);
    size_t size = KEM_KEY_SIZE;

    if (!checked(key && EVP_PKEY_get_raw_public_key(key, pair->key, &size))) {
        EVP_PKEY_free(key);
        return false;
    }
    pair->secret = (struct kem_secret *)key;
    shared.kem_count++;
    return true;
}

static struct kem_secret *kem_generate(uint8_t key[KEM_KEY_SIZE])
{
    shared.kem_taken = true;
    if (shared.kem_count == 0 && !add_kem_pair())
        return NULL;

    const struct kem_pair *pair = &shared.kem_pool[--shared.kem_count];

    memcpy(key, pair->key, KEM_KEY_SIZE);
    return pair->secret;
}

static bool kem_encapsulate(const uint8_t key[KEM_KEY_SIZE],
                            uint8_t ciphertext[KEM_CIPHERTEXT_SIZE], uint8_t out[KEM_SECRET_SIZE])
{
    EVP_PKEY *peer = EVP_PKEY_new_raw_public_key_ex(NULL, KEM_NAME, NULL, key, KEM_KEY_SIZE);
    EVP_PKEY_CTX *context = peer ? EVP_PKEY_CTX_new_from_pkey(NULL, peer, NULL) : NULL;
    size_t ciphertext_size = KEM_CIPHERTEXT_SIZE;
    size_t size = KEM_SECRET_SIZE;
    bool done = context && EVP_PKEY_encapsulate_init(context, NULL) > 0 &&
                EVP_PKEY_encapsulate(context, ciphertext, &ciphertext_size, out, &size) > 0;

    EVP_PKEY_CTX_free(context);
    EVP_PKEY_free(peer);
    return checked(done);
}

static bool kem_decapsulate(struct kem_secret *secret,
                            const uint8_t ciphertext[KEM_CIPHERTEXT_SIZE],
                            uint8_t out[KEM_SECRET_SIZE])
{
    EVP_PKEY_CTX *context = EVP_PKEY_CTX_new_from_pkey(NULL, (EVP_PKEY *)secret, NULL);
    size_t size = KEM_SECRET_SIZE;
    bool done = context && EVP_PKEY_decapsulate_init(context, NULL) > 0 &&
                EVP_PKEY_decapsulate(context, out, &size, ciphertext, KEM_CIPHERTEXT_SIZE) > 0;

    EVP_PKEY_CTX_free(context);
    return checked(done);
}

static void kem_free(struct kem_secret *secret)
{
    EVP_PKEY_free((EVP_PKEY *)secret);
}

static EVP_PKEY_CTX *open_maker(const char *name)
{
    EVP_PKEY_CTX *maker = EVP_PKEY_CTX_new_from_name(NULL, name, NULL);

    if (checked(maker && EVP_PKEY_keygen_init(maker) > 0))
        return maker;
    EVP_PKEY_CTX_free(maker);
    return NULL;
}

static bool open_hashes(void)
{
    const OSSL_PARAM digest[] = {
        OSSL_PARAM_utf8_string(OSSL_MAC_PARAM_DIGEST, "SHA256", sizeof "SHA256" - 1),
        OSSL_PARAM_END,
    };
    EVP_MAC *mac = EVP_MAC_fetch(NULL, "HMAC", NULL);

    shared.sha256 = EVP_MD_fetch(NULL, "SHA256", NULL);
    shared.hash = EVP_MD_CTX_new();
    shared.hmac = mac ? EVP_MAC_CTX_new(mac) : NULL;
    EVP_MAC_free(mac);
    return shared.sha256 && shared.hash && shared.hmac &&
           EVP_MAC_CTX_set_params(shared.hmac, digest);
}

static bool open_cipher(void)
{
    EVP_CIPHER *cipher = EVP_CIPHER_fetch(NULL, "AES-256-GCM", NULL);

    shared.cipher = EVP_CIPHER_CTX_new();

    bool opened =
        cipher && shared.cipher && EVP_CipherInit_ex2(shared.cipher, cipher, NULL, NULL, 1, NULL);

    EVP_CIPHER_free(cipher);
    return opened;
}

static bool open_dh(void)
{
    static const uint8_t base_point[DH_SIZE] = {9};

    shared.dh_maker = open_maker("X25519");
    shared.dh_peer = EVP_PKEY_new_raw_public_key_ex(NULL, "X25519", NULL, base_point, DH_SIZE);
    return shared.dh_maker && shared.dh_peer;
}

const struct primitives *primitives_open(GError **error)
{
    if (shared.table.dh)
        return &shared.table;

    const char *missing = !open_hashes()   ? "SHA-256"
                          : !open_cipher() ? "AES-256-GCM"
                          : !open_dh()     ? "X25519"
                                           : NULL;

    if (!checked(!missing)) {
        g_set_error(error, CRYPTO_ERROR, 0, "%s, as it is configured, has no %s",
                    OpenSSL_version(OPENSSL_VERSION), missing);
        primitives_close();
        return NULL;
    }
    shared.table = (struct primitives){
        .hash_begin = hash_begin,
        .hash_add = hash_add,
        .hash_end = hash_end,
        .hmac = hmac,
        .seal = cipher_seal,
        .open = cipher_open,
        .dh_generate = dh_generate,
        .dh = dh,
        .dh_free = dh_free,
    };
    shared.kem_maker = open_maker(KEM_NAME);
    if (shared.kem_maker) {
        shared.table.kem_generate = kem_generate;
        shared.table.kem_encapsulate = kem_encapsulate;
        shared.table.kem_decapsulate = kem_decapsulate;
        shared.table.kem_free = kem_free;
    }
    return &shared.table;
}

void primitives_close(void)
{
    while (shared.dh_count > 0)
        dh_free(shared.dh_pool[--shared.dh_count].secret);
    while (shared.kem_count > 0)
        kem_free(shared.kem_pool[--shared.kem_count].secret);
    EVP_PKEY_CTX_free(shared.kem_maker);
    EVP_PKEY_free(shared.dh_peer);
    EVP_PKEY_CTX_free(shared.dh_maker);
    EVP_CIPHER_CTX_free(shared.cipher);
    EVP_MAC_CTX_free(shared.hmac);
    EVP_MD_CTX_free(shared.hash);
    EVP_MD_free(shared.sha256);
    memset(&shared, 0, sizeof shared);
}

static bool wants_dh_pair(void)
{
    return shared.dh_taken && shared.dh_count < DH_POOL_SIZE;
}

static bool wants_kem_pair(void)
{
    return shared.kem_taken && shared.kem_count < KEM_POOL_SIZE;
}

bool primitives_want_refill(void)
{
    return wants_dh_pair() || wants_kem_pair();
}

bool primitives_refill(void)
{
    /* An offer takes one of each, so the smaller stock comes first. */
    bool kem_first = wants_kem_pair() && shared.kem_count < shared.dh_count;
    bool made = wants_dh_pair() && !kem_first ? add_dh_pair() : wants_kem_pair() && add_kem_pair();

    return made && primitives_want_refill();
}

bool primitives_import(const uint8_t private_key[DH_SIZE], struct dh_pair *out)
{
    return make_pair(EVP_PKEY_new_raw_private_key_ex(NULL, "X25519", NULL, private_key, DH_SIZE),
                     out);
}

bool primitives_random(uint8_t *out, size_t size)
{
    return checked(RAND_priv_bytes_ex(NULL, out, size, 0) > 0);
}
