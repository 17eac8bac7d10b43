#include "daemon/server/offer.h"

#include "daemon/base/monitor.h"
#include "daemon/net/secret.h"

enum {
    PRESSED_MS = 20,
    PAIRED_MS = 100, /* the two SYNs of a Dual Handshake */
};

static bool can_encrypt(struct offers *offers)
{
    const struct identity *identity = offers->listeners->identity;

    if (!identity || !identity_is_loaded(identity))
        return false;
    if (!offers->issuer.primitives &&
        primitives_random(offers->issuer.secret, sizeof offers->issuer.secret))
        offers->issuer.primitives = identity->primitives;
    return offers->issuer.primitives != NULL;
}

/* The allowance of an address that has a good token, or NULL. */
static struct allowance *account_of(struct offers *offers, const struct syn_u *syn, uint64_t now)
{
    static const uint8_t purpose[] = "account";
    const struct endpoint *client = &syn->segment->source;
    const struct bytes parts[] = {{purpose, sizeof purpose},
                                  {client->address, sizeof client->address}};
    uint8_t mac[SECRET_MAC_SIZE];

    if (!retry_check(&offers->issuer, client, now, syn->data.suffix))
        return NULL;
    secret_mac(parts, G_N_ELEMENTS(parts), mac);
    return &offers->accounts[load32(mac) % OFFER_ACCOUNTS];
}

static uint64_t *offered_at(struct offers *offers, struct endpoint client)
{
    client.port = 0;
    return &offers->offered_at[endpoint_hash(&client) % RECENT_OFFERS];
}

/* Returns the allowance that is to pay for a key agreement; or NULL, having put the client off. */
static struct allowance *admit(struct offers *offers, struct incoming *incoming,
                               const struct syn_u *syn, const struct arrival *arrival,
                               struct answer *answer, uint64_t now)
{
    struct listener *listener = incoming->ingress.listener;
    struct allowance *account = account_of(offers, syn, now);
    struct load load = incoming_load(incoming, offers->children, syn->segment);

    load.crowded = children_crowd(offers->children, listener);
    *offered_at(offers, syn->segment->source) = now;

    enum admission admission = pressure_admit_key(&listener->pressure, &load, account, now);
    if (admission == ADMIT_WITH_STATE)
        return account ? account : &listener->pressure.unproven;
    if (admission == ADMIT_WITH_COOKIE)
        incoming_prepare_briefly(incoming, syn->segment, now);
    else if (!load_has_room(&load))
        held_add(offers->held, incoming, syn->segment, arrival);

    bool retried = admission == ADMIT_WITH_COOKIE &&
                   keyed_retry(answer, &incoming->responder, syn, &offers->issuer) &&
                   incoming_reply(incoming, &answer->segment);
    monitor_count(retried ? COUNTER_RETRIES_SENT : COUNTER_SYN_US_DROPPED, 1);
    return NULL;
}

static bool arrived_alike(const struct arrival *a, const struct arrival *b)
{
    return a->device == b->device && a->hop_limit >= b->hop_limit && a->mark == b->mark;
}

bool offer_put_off_quickly(struct offers *offers, const struct syn_u *syn,
                           const struct arrival *arrival, struct answer *answer, uint64_t now)
{
    struct incoming *incoming = &offers->pressed.incoming;

    if (now >= offers->pressed.until || offers->held->releasing ||
        !arrived_alike(arrival, &offers->pressed.arrival) ||
        !endpoint_equal(&syn->segment->destination, &offers->pressed.destination) ||
        endpoint_is_link_local(&syn->segment->source) || !keyed_is_offered(syn))
        return false;

    struct listener *listener =
        g_hash_table_lookup(offers->listeners->by_cookie, &incoming->found.cookie);

    incoming->ingress.listener = listener;
    if (!listener || !listener->serving || admit(offers, incoming, syn, arrival, answer, now))
        return false;
    monitor_count(COUNTER_SYN_US_RECEIVED, 1);
    return true;
}

static void note_pressure(struct offers *offers, const struct incoming *incoming,
                          const struct segment *segment, const struct arrival *arrival,
                          uint64_t now)
{
    offers->pressed.destination = segment->destination;
    offers->pressed.arrival = *arrival;
    offers->pressed.incoming = *incoming;
    offers->pressed.until = endpoint_is_link_local(&segment->source) ? 0 : now + PRESSED_MS;
}

static void reset(const struct incoming *incoming, const struct segment *segment)
{
    struct segment reply = segment_reset(segment);

    incoming_reply(incoming, &reply);
}

static void refuse(const struct incoming *incoming, const struct segment *segment,
                   const struct refused_client *client, uint64_t now)
{
    struct listener *listener = incoming->ingress.listener;
    const struct handshake_report report = {
        .role = ROLE_SERVER,
        .outcome = OUTCOME_FAILED,
        .reason = client->reason,
        .uid = incoming->ingress.owner,
        .pid = listener->settings.pid,
        .local = client->local,
        .peer = client->peer,
    };

    monitor_key_agreement(&report, NULL, client->cause);
    refusal_report(listener, client, now);
    reset(incoming, segment);
}

static bool is_demanded(const struct incoming *incoming, const struct segment *segment)
{
    return listener_level_for(incoming->ingress.listener, &segment->source) > INSPACE_ENCRYPT_TRY;
}

static struct refused_client client_of(const struct segment *segment, enum reason reason)
{
    return (struct refused_client){segment->destination, segment->source, reason,
                                   reason_text(reason), NULL};
}

bool offer_demand(struct offers *offers, const struct incoming *incoming,
                  const struct segment *segment, uint64_t now)
{
    if (!is_demanded(incoming, segment))
        return false;

    struct refused_client client = client_of(segment, REASON_NOT_ENCRYPTED);

    /* A client under `try` has just offered a key as well, and is not being refused. */
    if (segment->data.size == 0 && now < *offered_at(offers, segment->source) + PAIRED_MS)
        reset(incoming, segment);
    else
        refuse(incoming, segment, &client, now);
    return true;
}

/* False if there is to be no encryption, with `why` saying why. */
static bool agree(struct offers *offers, struct incoming *incoming, const struct syn_u *syn,
                  struct allowance *allowance, struct answer *answer, struct refused_client *why)
{
    struct listener *listener = incoming->ingress.listener;

    allowance_take(allowance, KEY_RATE_PROVEN, incoming->responder.now);

    struct keying *keying = keying_begin(listener, &incoming->responder, syn, answer, why);
    if (!keying)
        return false;
    keying->allowance = allowance;
    if (!child_start_keyed(offers->children, &incoming->ingress, answer, keying))
        monitor_count(COUNTER_SYN_US_DROPPED, 1);
    return true;
}

bool offer_receive(struct offers *offers, struct incoming *incoming, const struct syn_u *syn,
                   const struct arrival *arrival, struct answer *answer, uint64_t now)
{
    const struct segment *segment = syn->segment;
    struct listener *listener = incoming->ingress.listener;
    struct refused_client why = client_of(segment, REASON_NO_HOST_KEY);

    if (listener->encryption.level == INSPACE_ENCRYPT_OFF || !keyed_is_offered(syn))
        return offer_demand(offers, incoming, segment, now);
    if (listener->refuses_all) {
        why.reason = REASON_NOT_ENCRYPTED;
        why.cause = "this listener cannot encrypt, for the reason in its own `listen` log record";
    } else if (can_encrypt(offers)) {
        struct allowance *allowance = admit(offers, incoming, syn, arrival, answer, now);

        if (!allowance) {
            note_pressure(offers, incoming, segment, arrival, now);
            return true;
        }
        if (!children_make_room(offers->children, listener, segment->data.size) ||
            !incoming_prepare(incoming, segment, now)) {
            monitor_count(COUNTER_SYN_US_DROPPED, 1);
            return true;
        }
        if (agree(offers, incoming, syn, allowance, answer, &why))
            return true;
    }
    if (why.reason != REASON_BAD_KEY_AGREEMENT && !is_demanded(incoming, segment))
        return false;
    refuse(incoming, segment, &why, now);
    return true;
}
