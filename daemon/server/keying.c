#include "daemon/server/keying.h"

#include <errno.h>

static void explain(struct refused_client *why, enum reason reason, const char *cause)
{
    why->reason = reason;
    why->cause = cause ? cause : reason_text(reason);
}

static void explain_result(struct refused_client *why, enum agreement_result result)
{
    enum reason reason = result == AGREEMENT_NO_KEM          ? REASON_NOT_POST_QUANTUM
                         : result == AGREEMENT_UNKNOWN_SUITE ? REASON_NOT_ENCRYPTED
                         : result == AGREEMENT_BROKEN        ? REASON_NO_RESOURCES
                                                             : REASON_BAD_KEY_AGREEMENT;

    explain(why, reason, agreement_result_text(result));
}

struct keying *keying_begin(struct listener *listener, const struct responder *responder,
                            const struct syn_u *syn, struct answer *answer,
                            struct refused_client *why)
{
    struct identity *identity = listener->listeners->identity;
    const struct key_holder holder = {identity->primitives, &identity->host_key,
                                      listener->listeners->config->post_quantum,
                                      listener->encryption.wants_end};

    if (!keyed_answer_fits(responder, syn, false)) {
        explain(why, REASON_OPTIONS_TOO_BIG, NULL);
        return NULL;
    }

    struct keying *keying = g_try_new0(struct keying, 1);
    enum agreement_result result =
        keying ? keyed_answer(answer, responder, syn, &holder, &keying->agreement)
               : AGREEMENT_BROKEN;

    identity_refill_later(identity);
    if (result == AGREEMENT_OK)
        return keying;
    keying_free(keying);
    explain_result(why, result);
    return NULL;
}

static enum keying_step refuse(struct keying *keying, struct listener *listener,
                               struct refused_client *client, uint64_t now)
{
    refusal_report(listener, client, now);
    client->cause = keying->cause = g_strdup(client->cause);
    return KEYING_ENDED;
}

/* A key's name is looked up at every level, for the log. */
static enum keying_step judge(struct keying *keying, struct listener *listener,
                              struct refused_client *client, uint64_t now)
{
    struct trust *trust = listener->listeners->identity->trust;
    struct peer_identity *peer = &keying->reply.peer;
    const struct trust_query query = {
        .key = peer->key,
        .peer = client->peer,
        .user = peer->user,
        .names = listener->encryption.peers,
    };
    struct trust_decision decision = trust_decide(trust, &query);

    g_strlcpy(peer->name, decision.name, sizeof peer->name);
    client->identity = peer;
    if (decision.verdict == TRUST_ALLOWED ||
        listener_level_for(listener, &client->peer) < INSPACE_ENCRYPT_TRUSTED) {
        allowance_give_back(keying->allowance, KEY_PERIOD_MS);
        return KEYING_ALLOWED;
    }

    g_autofree char *cause = trust_explain(trust, &query, &decision);
    explain(client, REASON_UNTRUSTED_PEER, cause);
    return refuse(keying, listener, client, now);
}

static enum agreement_result verify(struct keying *keying, struct bytes frame)
{
    struct peer_identity *identity = &keying->reply.peer;
    struct agreement_peer peer;
    enum agreement_result result =
        agreement_verify(&keying->agreement, frame, &peer, &keying->reply.keys);

    keying->verified = result == AGREEMENT_OK;
    if (keying->verified) {
        memcpy(identity->key, peer.key, sizeof identity->key);
        g_strlcpy(identity->user, peer.user, sizeof identity->user);
        identity->post_quantum = peer.post_quantum;
        identity->wants_end = peer.wants_end;
        identity->is_client = true;
    }
    return result;
}

static bool keep_frame(struct keying *keying, struct bytes begun)
{
    uint8_t *copy = begun.size > 0 ? g_try_realloc(keying->frame, begun.size) : NULL;

    if (copy) {
        keying->frame = memcpy(copy, begun.data, begun.size);
        keying->frame_size = begun.size;
    }
    return keying->frame_size == begun.size;
}

enum keying_step keying_read(struct keying *keying, struct listener *listener, int socket,
                             struct refused_client *client, uint64_t now)
{
    uint8_t octets[AGREEMENT_FRAME_MAX];
    struct bytes frame = {octets, keying->frame_size};
    int wanted;

    bytes_put(octets, (struct bytes){keying->frame, keying->frame_size});
    while ((wanted = keyed_frame_wants(frame)) > 0) {
        ssize_t size = recv(socket, octets + frame.size, (size_t)wanted, MSG_DONTWAIT);

        if (size < 0 && errno == EAGAIN && keep_frame(keying, frame))
            return KEYING_WAITS;
        if (size <= 0) { /* the client gave up, as it does on a key that it does not trust */
            client->reason = REASON_REFUSED;
            return KEYING_ENDED;
        }
        frame.size += (size_t)size;
    }

    enum agreement_result result = wanted < 0 ? AGREEMENT_MALFORMED : verify(keying, frame);
    if (result == AGREEMENT_OK)
        return judge(keying, listener, client, now);
    explain_result(client, result);
    return refuse(keying, listener, client, now);
}

void keying_free(struct keying *keying)
{
    if (!keying)
        return;
    agreement_end(&keying->agreement);
    g_free(keying->frame);
    g_free(keying->cause);
    explicit_bzero(keying, sizeof *keying);
    g_free(keying);
}
