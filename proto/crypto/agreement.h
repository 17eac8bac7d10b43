/*
 * Key agreement in TCP's three packets: Noise messages in Key options, and the fields in them.
 *
 *   client                                        server
 *   agreement_offer     ── SYN-U ───────────►     agreement_answer
 *   agreement_hear      ◄─ SYN/ACK-U ────────
 *   (judges the server's key)
 *   agreement_confirm   ── the first frame ─►     agreement_verify
 *                                                 (judges the client's key)
 *
 * Each step is taken once: a retransmission repeats the octets. A step that fails ends the
 * agreement, except that agreement_hear leaves it as it was. Call agreement_end on giving one up.
 */
#pragma once

#include "proto/crypto/fields.h"
#include "proto/crypto/noise.h"
#include "proto/crypto/options.h"
#include "proto/syn_data.h"

enum {
    /* The Key options of a SYN-U and of a SYN/ACK-U, before padding, with and without the KEM. */
    AGREEMENT_OFFER_MIN = KEY_OPTIONS_SIZE(1 + NOISE_OVERHEAD_1),
    AGREEMENT_OFFER_MAX = KEY_OPTIONS_SIZE(1 + NOISE_OVERHEAD_1 + FIELD_HEADER_SIZE + KEM_KEY_SIZE),
    AGREEMENT_ANSWER_DATA = 1 + NOISE_OVERHEAD_2 + 3 * FIELD_HEADER_SIZE + HASH_SIZE + 2,
    AGREEMENT_ANSWER_CLASSIC_MAX = KEY_OPTIONS_SIZE(AGREEMENT_ANSWER_DATA),
    AGREEMENT_ANSWER_MAX =
        KEY_OPTIONS_SIZE(AGREEMENT_ANSWER_DATA + FIELD_HEADER_SIZE + KEM_CIPHERTEXT_SIZE),

    /* The first frame: its header, and the largest that a peer may send. */
    AGREEMENT_FRAME_HEADER_SIZE = 4,
    AGREEMENT_FRAME_MAX = AGREEMENT_FRAME_HEADER_SIZE + KEY_OPTIONS_SIZE(KEY_DATA_MAX),
};

enum agreement_result {
    AGREEMENT_OK,
    AGREEMENT_NO_KEY, /* the SYN data has no Key option: nothing is offered, or it declines */
    AGREEMENT_UNKNOWN_SUITE, /* a server declines this; a client has been answered wrongly */
    AGREEMENT_MALFORMED,
    AGREEMENT_FORGED,
    AGREEMENT_LOW_ORDER,
    AGREEMENT_DIGEST_MISMATCH,
    AGREEMENT_NO_KEM, /* KEM_REQUIRED, and either end lacks it */
    AGREEMENT_BROKEN, /* a primitive failed, or a step was out of turn */
};

enum kem_policy {
    KEM_OFF,
    KEM_PREFERRED,
    KEM_REQUIRED,
};

/* What the peer has proved or said. */
struct agreement_peer {
    uint8_t key[DH_SIZE];
    uint16_t port; /* a server's */
    bool wants_end;
    bool post_quantum;
    char
        user[USER_NAME_MAX + 1]; /* a client's, or "". No control characters, but maybe not UTF-8 */
};

/* It holds secrets. It may be moved, but not copied. All zeros is an agreement that has ended. */
struct agreement {
    struct noise noise;
    enum kem_policy kem_policy;
    bool post_quantum;
    struct kem_secret *kem_key;
    uint8_t kem_secret[KEM_SECRET_SIZE];
    uint8_t client_digest[HASH_SIZE]; /* a server's, of the SYN-U as it came */
};

/* Key options, to go last among the suffix options; or the whole of the first frame. */
struct agreement_output {
    size_t size;
    uint8_t octets[AGREEMENT_ANSWER_MAX];
};

struct agreement_terms {
    /* A client passes NULL unless it trusts the server: it then shows a new key, and no User. */
    const struct dh_pair *host_key;

    /* This end's own SYN data options. Any Key and Retry options among them make no difference. */
    struct bytes prefix;
    struct bytes suffix;

    bool wants_end;
    uint16_t port;    /* a server's */
    const char *user; /* a client's, or NULL. Left out unless field_is_user */
};

enum agreement_result agreement_offer(struct agreement *agreement,
                                      const struct primitives *primitives, enum kem_policy kem,
                                      struct agreement_output *out);

/* Does no arithmetic unless the SYN-U is well formed. A KEM key that is invalid counts as none. */
enum agreement_result agreement_answer(struct agreement *agreement,
                                       const struct primitives *primitives, enum kem_policy kem,
                                       const struct syn_data *syn_u,
                                       const struct agreement_terms *terms,
                                       struct agreement_output *out);

/* A Retry gives AGREEMENT_NO_KEY, so look for one first. The same offer may then be sent again. */
enum agreement_result agreement_hear(struct agreement *agreement, const struct syn_data *syn_ack_u,
                                     struct agreement_peer *server);

/* Ends the agreement, whatever the result. */
enum agreement_result agreement_confirm(struct agreement *agreement,
                                        const struct agreement_terms *terms,
                                        struct agreement_output *frame, struct session_keys *keys);

/* The size of the frame with this header, or 0 if it cannot be the first frame. */
size_t agreement_frame_size(const uint8_t header[AGREEMENT_FRAME_HEADER_SIZE]);

/* Takes exactly the first frame. Ends the agreement, whatever the result. */
enum agreement_result agreement_verify(struct agreement *agreement, struct bytes frame,
                                       struct agreement_peer *client, struct session_keys *keys);

/* Frees and wipes its secrets. Harmless if it has ended. */
void agreement_end(struct agreement *agreement);

/* The cause, as a clause for a log. */
const char *agreement_result_text(enum agreement_result result);
