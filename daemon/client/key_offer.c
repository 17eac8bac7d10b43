#include "daemon/client/key_offer.h"

#include "proto/client/opening.h"

#include <pwd.h>
#include <string.h>

enum {
    USERS_CACHED = 16,
    PASSWD_SIZE_MAX = 16384,
    USER_LIFE_US = 10 * G_USEC_PER_SEC,
};

/* A name service may be slow, so it is not asked for each connect. "" if the user has no name. */
static const char *user_name(uid_t uid)
{
    static struct {
        uid_t uid;
        gint64 expiry;
        char name[USER_NAME_MAX + 1];
    } users[USERS_CACHED], *user;
    gint64 now = g_get_monotonic_time();

    user = &users[uid % USERS_CACHED];
    if (user->uid == uid && now < user->expiry)
        return user->name;

    struct passwd fields, *entry;
    char text[PASSWD_SIZE_MAX];

    /* A name service that is down has not said that the name is gone. */
    if (getpwuid_r(uid, &fields, text, sizeof text, &entry) != 0)
        return user->uid == uid ? user->name : "";

    bool fits = entry && strlen(entry->pw_name) <= USER_NAME_MAX;
    user->uid = uid;
    user->expiry = now + USER_LIFE_US;
    g_strlcpy(user->name, fits ? entry->pw_name : "", sizeof user->name);
    return user->name;
}

struct bytes key_offer_make(struct key_offer *offer, bool with_kem)
{
    agreement_end(&offer->agreement);
    if ((!with_kem && offer->kem_policy == KEM_REQUIRED) ||
        agreement_offer(&offer->agreement, offer->identity->primitives,
                        with_kem ? offer->kem_policy : KEM_OFF, &offer->options) != AGREEMENT_OK)
        return (struct bytes){0};
    offer->has_kem = offer->options.size > AGREEMENT_OFFER_MIN;
    return (struct bytes){offer->options.octets, offer->options.size};
}

bool key_offer_can_shrink(const struct key_offer *offer)
{
    return offer->has_kem && offer->kem_policy != KEM_REQUIRED;
}

static void refuse(struct key_outcome *out, enum reason reason, const char *text)
{
    out->reason = reason;
    g_strlcpy(out->refusal.text, text, sizeof out->refusal.text);
}

static void refuse_for(struct key_outcome *out, enum agreement_result result)
{
    refuse(out,
           result == AGREEMENT_NO_KEY   ? REASON_NOT_ENCRYPTED
           : result == AGREEMENT_NO_KEM ? REASON_NOT_POST_QUANTUM
                                        : REASON_BAD_KEY_AGREEMENT,
           agreement_result_text(result));
}

/* Whether the server is trusted. If it must be and is not, that is a refusal. */
static bool judge(const struct key_offer *offer, const struct endpoint *address,
                  const struct agreement_peer *server, struct key_outcome *out)
{
    const struct trust_query query = {
        .key = server->key,
        .peer = *address,
        .peer_is_server = true,
        .listener_port = server->port,
        .names = offer->terms->peers,
    };
    struct trust_decision decision = trust_decide(offer->identity->trust, &query);
    struct peer_identity *peer = &out->reply.peer;

    memcpy(peer->key, server->key, sizeof peer->key);
    memcpy(peer->name, decision.name, sizeof peer->name);
    peer->post_quantum = server->post_quantum;
    peer->wants_end = server->wants_end;
    if (decision.verdict != TRUST_ALLOWED && offer->terms->level == INSPACE_ENCRYPT_TRUSTED) {
        g_autofree char *text = trust_explain(offer->identity->trust, &query, &decision);

        refuse(out, REASON_UNTRUSTED_PEER, text);
        out->refusal.has_key = true;
        out->refusal.peer = *peer;
    }
    return decision.verdict == TRUST_ALLOWED;
}

void key_offer_conclude(struct key_offer *offer, const struct endpoint *server,
                        const struct syn_data *syn_u, const struct syn_data *answer,
                        struct key_outcome *out)
{
    struct agreement_peer peer;
    enum agreement_result result = agreement_hear(&offer->agreement, answer, &peer);

    memset(out, 0, sizeof *out);
    if (result == AGREEMENT_OK && (answer->payload.size > 0 || opening_has_echo_cookie(answer)))
        result = AGREEMENT_MALFORMED;
    if (result != AGREEMENT_OK) {
        refuse_for(out, result);
        return;
    }

    bool trusted = judge(offer, server, &peer, out);
    if (out->reason)
        return;

    const char *user = trusted ? user_name(offer->uid) : "";
    const struct agreement_terms terms = {
        .host_key = trusted ? &offer->identity->host_key : NULL,
        .prefix = syn_u->prefix,
        .suffix = syn_u->suffix,
        .wants_end = offer->terms->wants_end,
        .user = *user ? user : NULL,
    };
    result = agreement_confirm(&offer->agreement, &terms, &out->frame, &out->reply.keys);
    if (result != AGREEMENT_OK)
        refuse_for(out, result);
}

void key_offer_free(struct key_offer *offer)
{
    agreement_end(&offer->agreement);
    g_free(offer);
}
