#include "proto/crypto/agreement.h"

#include <string.h>

enum {
    LEN_BITS = 3,
    LEN_REGULAR = 1,
};

_Static_assert(AGREEMENT_OFFER_MAX <= AGREEMENT_ANSWER_MAX, "an offer fits the output");

static const struct bytes prologue = {(const uint8_t *)"inspace 1", sizeof "inspace 1" - 1};
static const struct bytes empty = {(const uint8_t *)"", 0};

/* A message that has been read. Its fields point into its data. */
struct message {
    uint8_t data[KEY_DATA_MAX];
    struct fields fields;
};

static enum agreement_result result_of(enum noise_fault fault)
{
    static const enum agreement_result results[] = {
        [NOISE_OK] = AGREEMENT_OK,         [NOISE_SHORT] = AGREEMENT_MALFORMED,
        [NOISE_FORGED] = AGREEMENT_FORGED, [NOISE_LOW_ORDER] = AGREEMENT_LOW_ORDER,
        [NOISE_BROKEN] = AGREEMENT_BROKEN,
    };

    return results[fault];
}

static bool has_reached(const struct agreement *agreement, bool client, unsigned messages)
{
    return agreement->noise.initiator == client && agreement->noise.messages == messages;
}

static bool hash_options(const struct primitives *with, struct bytes list)
{
    struct tcp_option option;

    while (option_next(&list, &option)) {
        enum crypto_option which = crypto_option_of(&option);

        if (which != CRYPTO_OPTION_KEY && which != CRYPTO_OPTION_RETRY &&
            !with->hash_add((struct bytes){option.data.data - 2, option.data.size + 2}))
            return false;
    }
    return true;
}

static bool digest_options(const struct agreement *agreement, struct bytes prefix,
                           struct bytes suffix, uint8_t out[HASH_SIZE])
{
    static const uint8_t zero;
    const struct primitives *with = agreement->noise.primitives;

    return with->hash_begin() && hash_options(with, prefix) &&
           with->hash_add((struct bytes){&zero, 1}) && hash_options(with, suffix) &&
           with->hash_end(out);
}

/* Appends to `out`. */
static enum agreement_result write_message(struct agreement *agreement, const struct dh_pair *key,
                                           const struct fields *fields,
                                           struct agreement_output *out)
{
    uint8_t payload[sizeof out->octets];
    uint8_t data[sizeof out->octets] = {SUITE_ID};
    size_t size;
    enum noise_fault fault =
        noise_write(&agreement->noise, key, (struct bytes){payload, fields_encode(fields, payload)},
                    data + 1, &size);

    if (!fault)
        out->size =
            (size_t)(key_options_put(out->octets + out->size, (struct bytes){data, 1 + size}) -
                     out->octets);
    return result_of(fault);
}

/* Messages 2 and 3 also have what `terms` says of either role. */
static enum agreement_result write_with_terms(struct agreement *agreement,
                                              const struct dh_pair *key, struct fields fields,
                                              const struct agreement_terms *terms,
                                              struct agreement_output *out)
{
    uint8_t digest[HASH_SIZE];

    if (!digest_options(agreement, terms->prefix, terms->suffix, digest))
        return AGREEMENT_BROKEN;
    fields.of[FIELD_DIGEST] = (struct bytes){digest, sizeof digest};
    if (terms->wants_end)
        fields.of[FIELD_WANTS_END] = empty;
    return write_message(agreement, key, &fields, out);
}

static enum agreement_result read_message(struct noise *noise, struct bytes options,
                                          struct message *out)
{
    size_t size = key_options_join(options, out->data);
    struct bytes payload;

    if (size == 0)
        return AGREEMENT_MALFORMED;
    if (out->data[0] != SUITE_ID)
        return AGREEMENT_UNKNOWN_SUITE;
    if (noise_read(noise, out->data + 1, size - 1, &payload))
        return result_of(noise->fault);
    return fields_decode(payload, noise->messages, &out->fields) ? AGREEMENT_OK
                                                                 : AGREEMENT_MALFORMED;
}

static bool has_fast_open(struct bytes list)
{
    struct tcp_option option;

    while (option_next(&list, &option)) {
        if (option.kind == OPTION_FAST_OPEN)
            return true;
    }
    return false;
}

static enum agreement_result read_syn_data(struct noise *noise, const struct syn_data *syn,
                                           struct message *out)
{
    if (!crypto_option_find(syn->suffix, CRYPTO_OPTION_KEY, NULL))
        return AGREEMENT_NO_KEY;
    /* No Digest covers payload, or a Key option that is out of place. */
    if (syn->payload.size > 0 || crypto_option_find(syn->prefix, CRYPTO_OPTION_KEY, NULL) ||
        has_fast_open(syn->prefix) || has_fast_open(syn->suffix))
        return AGREEMENT_MALFORMED;
    return read_message(noise, syn->suffix, out);
}

static void describe_peer(const struct agreement *agreement, const struct fields *fields,
                          struct agreement_peer *out)
{
    *out = (struct agreement_peer){
        .port = fields->of[FIELD_PORT].data ? load16(fields->of[FIELD_PORT].data) : 0,
        .wants_end = fields->of[FIELD_WANTS_END].data != NULL,
        .post_quantum = agreement->post_quantum,
    };
    memcpy(out->key, agreement->noise.remote_static, DH_SIZE);
    bytes_put((uint8_t *)out->user, fields->of[FIELD_USER]);
}

/* A hash keeps its last result as its state. */
static bool displace_last_key(const struct noise *noise)
{
    uint8_t harmless[HASH_SIZE];

    return noise->primitives->hmac(noise->hash, empty, empty, harmless);
}

static enum agreement_result derive_keys(struct agreement *agreement, struct session_keys *keys)
{
    struct noise *noise = &agreement->noise;
    const struct bytes send = {keys->send, CIPHER_KEY_SIZE};
    const struct bytes receive = {keys->receive, CIPHER_KEY_SIZE};
    const struct bytes kem = {agreement->kem_secret, agreement->post_quantum ? KEM_SECRET_SIZE : 0};

    memcpy(keys->session_id, noise->hash, HASH_SIZE);
    if (noise_split(noise, noise->initiator ? keys->send : keys->receive,
                    noise->initiator ? keys->receive : keys->send) ||
        !noise->primitives->hmac(noise->hash, send, kem, keys->send) ||
        !noise->primitives->hmac(noise->hash, receive, kem, keys->receive) ||
        !displace_last_key(noise))
        return AGREEMENT_BROKEN;
    return AGREEMENT_OK;
}

/* After message 3, or a failure in it. */
static enum agreement_result conclude(struct agreement *agreement, enum agreement_result result,
                                      struct session_keys *keys)
{
    if (result == AGREEMENT_OK)
        result = derive_keys(agreement, keys);
    if (result != AGREEMENT_OK)
        explicit_bzero(keys, sizeof *keys);
    agreement_end(agreement);
    return result;
}

static enum agreement_result end_unless_ok(struct agreement *agreement,
                                           enum agreement_result result)
{
    if (result != AGREEMENT_OK)
        agreement_end(agreement);
    return result;
}

static void begin(struct agreement *agreement, const struct primitives *primitives, bool client,
                  enum kem_policy kem)
{
    *agreement = (struct agreement){.kem_policy = kem};
    noise_begin(&agreement->noise, primitives, client, prologue);
}

enum agreement_result agreement_offer(struct agreement *agreement,
                                      const struct primitives *primitives, enum kem_policy kem,
                                      struct agreement_output *out)
{
    uint8_t kem_key[KEM_KEY_SIZE];
    struct fields fields = {0};

    out->size = 0;
    begin(agreement, primitives, true, kem);
    if (kem != KEM_OFF && primitives->kem_generate) {
        agreement->kem_key = primitives->kem_generate(kem_key);
        if (!agreement->kem_key)
            return end_unless_ok(agreement, AGREEMENT_BROKEN);
        fields.of[FIELD_KEM_KEY] = (struct bytes){kem_key, sizeof kem_key};
    } else if (kem == KEM_REQUIRED) {
        return end_unless_ok(agreement, AGREEMENT_NO_KEM);
    }
    return end_unless_ok(agreement, write_message(agreement, NULL, &fields, out));
}

static enum agreement_result write_answer(struct agreement *agreement, const uint8_t *kem_key,
                                          const struct agreement_terms *terms,
                                          struct agreement_output *out)
{
    const struct primitives *with = agreement->noise.primitives;
    uint8_t ciphertext[KEM_CIPHERTEXT_SIZE];
    uint8_t port[sizeof terms->port];
    struct fields fields = {.of[FIELD_PORT] = {port, sizeof port}};

    store16(port, terms->port);
    agreement->post_quantum = kem_key && agreement->kem_policy != KEM_OFF &&
                              with->kem_encapsulate &&
                              with->kem_encapsulate(kem_key, ciphertext, agreement->kem_secret);
    if (agreement->post_quantum)
        fields.of[FIELD_KEM_CIPHERTEXT] = (struct bytes){ciphertext, sizeof ciphertext};
    else if (agreement->kem_policy == KEM_REQUIRED)
        return AGREEMENT_NO_KEM;
    return write_with_terms(agreement, terms->host_key, fields, terms, out);
}

enum agreement_result agreement_answer(struct agreement *agreement,
                                       const struct primitives *primitives, enum kem_policy kem,
                                       const struct syn_data *syn_u,
                                       const struct agreement_terms *terms,
                                       struct agreement_output *out)
{
    struct message offer;

    out->size = 0;
    begin(agreement, primitives, false, kem);

    enum agreement_result result = read_syn_data(&agreement->noise, syn_u, &offer);

    if (result == AGREEMENT_OK &&
        !digest_options(agreement, syn_u->prefix, syn_u->suffix, agreement->client_digest))
        result = AGREEMENT_BROKEN;
    if (result == AGREEMENT_OK)
        result = write_answer(agreement, offer.fields.of[FIELD_KEM_KEY].data, terms, out);
    return end_unless_ok(agreement, result);
}

static enum agreement_result check_answer(struct agreement *agreement,
                                          const struct syn_data *syn_ack_u,
                                          const struct fields *fields)
{
    const uint8_t *ciphertext = fields->of[FIELD_KEM_CIPHERTEXT].data;
    uint8_t digest[HASH_SIZE];

    if (!digest_options(agreement, syn_ack_u->prefix, syn_ack_u->suffix, digest))
        return AGREEMENT_BROKEN;
    if (memcmp(digest, fields->of[FIELD_DIGEST].data, HASH_SIZE) != 0)
        return AGREEMENT_DIGEST_MISMATCH;
    if (!ciphertext)
        return agreement->kem_policy == KEM_REQUIRED ? AGREEMENT_NO_KEM : AGREEMENT_OK;
    if (!agreement->kem_key)
        return AGREEMENT_MALFORMED;
    agreement->post_quantum = agreement->noise.primitives->kem_decapsulate(
        agreement->kem_key, ciphertext, agreement->kem_secret);
    return agreement->post_quantum ? AGREEMENT_OK : AGREEMENT_BROKEN;
}

enum agreement_result agreement_hear(struct agreement *agreement, const struct syn_data *syn_ack_u,
                                     struct agreement_peer *server)
{
    struct message answer;

    if (!has_reached(agreement, true, 1))
        return AGREEMENT_BROKEN;

    struct agreement trial = *agreement;
    enum agreement_result result = read_syn_data(&trial.noise, syn_ack_u, &answer);

    if (result == AGREEMENT_OK)
        result = check_answer(&trial, syn_ack_u, &answer.fields);
    if (result == AGREEMENT_OK) {
        *agreement = trial;
        describe_peer(agreement, &answer.fields, server);
    }
    explicit_bzero(&trial, sizeof trial);
    return result;
}

static enum agreement_result write_confirmation(struct agreement *agreement,
                                                const struct agreement_terms *terms,
                                                struct agreement_output *out)
{
    const struct primitives *with = agreement->noise.primitives;
    struct fields fields = {0};
    struct dh_pair anonymous;

    if (terms->host_key) {
        struct bytes user = {(const uint8_t *)terms->user, terms->user ? strlen(terms->user) : 0};

        if (user.size > 0 && field_is_user(user))
            fields.of[FIELD_USER] = user;
        return write_with_terms(agreement, terms->host_key, fields, terms, out);
    }
    if (!with->dh_generate(&anonymous))
        return AGREEMENT_BROKEN;

    enum agreement_result result = write_with_terms(agreement, &anonymous, fields, terms, out);

    with->dh_free(anonymous.secret);
    return result;
}

enum agreement_result agreement_confirm(struct agreement *agreement,
                                        const struct agreement_terms *terms,
                                        struct agreement_output *frame, struct session_keys *keys)
{
    frame->size = AGREEMENT_FRAME_HEADER_SIZE;

    enum agreement_result result = has_reached(agreement, true, 2)
                                       ? write_confirmation(agreement, terms, frame)
                                       : AGREEMENT_BROKEN;
    size_t padded = options_padded_size(frame->size);

    memset(frame->octets + frame->size, OPTION_NOP, padded - frame->size);
    store32(frame->octets, (uint32_t)(padded - AGREEMENT_FRAME_HEADER_SIZE) | LEN_REGULAR);
    result = conclude(agreement, result, keys);
    frame->size = result == AGREEMENT_OK ? padded : 0;
    return result;
}

size_t agreement_frame_size(const uint8_t header[AGREEMENT_FRAME_HEADER_SIZE])
{
    size_t size = AGREEMENT_FRAME_HEADER_SIZE + (load16(header + 2) & ~LEN_BITS);

    if (load16(header) != 0 || (header[3] & LEN_BITS) != LEN_REGULAR ||
        size == AGREEMENT_FRAME_HEADER_SIZE || size > AGREEMENT_FRAME_MAX)
        return 0;
    return size;
}

static bool has_only_key_options(struct bytes list)
{
    struct tcp_option option;

    while (option_next(&list, &option)) {
        if (crypto_option_of(&option) != CRYPTO_OPTION_KEY)
            return false;
    }
    return true;
}

static enum agreement_result read_confirmation(struct agreement *agreement, struct bytes frame,
                                               struct agreement_peer *client)
{
    struct message message;

    if (!has_reached(agreement, false, 2))
        return AGREEMENT_BROKEN;
    if (frame.size < AGREEMENT_FRAME_HEADER_SIZE || agreement_frame_size(frame.data) != frame.size)
        return AGREEMENT_MALFORMED;
    bytes_take(&frame, AGREEMENT_FRAME_HEADER_SIZE);
    if (!has_only_key_options(frame))
        return AGREEMENT_MALFORMED;

    enum agreement_result result = read_message(&agreement->noise, frame, &message);

    if (result != AGREEMENT_OK)
        return result;
    if (memcmp(agreement->client_digest, message.fields.of[FIELD_DIGEST].data, HASH_SIZE) != 0)
        return AGREEMENT_DIGEST_MISMATCH;
    describe_peer(agreement, &message.fields, client);
    return AGREEMENT_OK;
}

enum agreement_result agreement_verify(struct agreement *agreement, struct bytes frame,
                                       struct agreement_peer *client, struct session_keys *keys)
{
    return conclude(agreement, read_confirmation(agreement, frame, client), keys);
}

void agreement_end(struct agreement *agreement)
{
    if (agreement->kem_key)
        agreement->noise.primitives->kem_free(agreement->kem_key);
    noise_end(&agreement->noise);
    explicit_bzero(agreement, sizeof *agreement);
}

const char *agreement_result_text(enum agreement_result result)
{
    static const char *const texts[] = {
        [AGREEMENT_OK] = "keys were agreed",
        [AGREEMENT_NO_KEY] = "the peer sent no Key option",
        [AGREEMENT_UNKNOWN_SUITE] = "the peer uses an unknown cipher suite",
        [AGREEMENT_MALFORMED] = "the peer's handshake message is malformed",
        [AGREEMENT_FORGED] = "the peer's handshake message is not authentic",
        [AGREEMENT_LOW_ORDER] = "the peer's key is a point of low order",
        [AGREEMENT_DIGEST_MISMATCH] = "the peer's SYN data options were altered on the way",
        [AGREEMENT_NO_KEM] = "post-quantum key agreement is required, and one end lacks it",
        [AGREEMENT_BROKEN] = "the cryptographic library failed",
    };

    return texts[result];
}
