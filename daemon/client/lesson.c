#include "daemon/client/lesson.h"

enum {
    SMALL_OPTIONS_MAX = 256, /* a path that loses less loses SYN data of any size */
};

struct setback_key lesson_subject(const struct client_plan *plan, uid_t uid, int device)
{
    struct setback_key subject = {.server = plan->peer, .uid = uid};

    if (plan->one_port)
        subject.traits |= SETBACK_OWN_SYN;
    if (plan->awaits_payload ||
        plan->syn_u.prefix.size + plan->syn_u.suffix.size > SMALL_OPTIONS_MAX)
        subject.traits |= SETBACK_LARGE;
    if (endpoint_is_link_local(&plan->peer)) {
        subject.traits |= SETBACK_LINK;
        subject.device = device;
    }
    return subject;
}

enum reason lesson_recall(struct whitelist *whitelist, const struct setback_key *subject,
                          struct client_plan *plan)
{
    static const enum reason reasons[] = {
        [HINT_LEGACY] = REASON_KNOWN_LEGACY,
        [HINT_BLOCKED] = REASON_KNOWN_BLOCKED,
        [HINT_UNSAFE] = REASON_KNOWN_UNSAFE,
    };
    struct whitelist_advice advice = whitelist_lookup(whitelist, &plan->peer);

    plan->whitelisted = advice.state == HINT_UPGRADED;
    plan->known_rtt_us = advice.rtt_us;
    if (advice.pinned || advice.state == HINT_UNSAFE)
        return reasons[advice.state];

    /* The server may have changed, and there is no fallback to lose by asking. */
    if (plan->requires_upgrade)
        return REASON_NONE;
    if (reasons[advice.state] || !subject->traits)
        return reasons[advice.state];
    return reasons[whitelist_find_setback(whitelist, subject)];
}

static struct setback_key kem_subject(const struct endpoint *server)
{
    return (struct setback_key){.server = *server, .traits = SETBACK_KEM};
}

/* Only silence can be due to a SYN-U's size. */
static bool holds_for_all(const struct setback_key *subject, enum hint lesson,
                          const struct client *machine)
{
    if (lesson == HINT_BLOCKED)
        return !subject->traits && machine->upgraded.data.size <= 2 * SMALL_OPTIONS_MAX;
    return lesson != HINT_LEGACY || !(subject->traits & (SETBACK_OWN_SYN | SETBACK_LINK));
}

void lesson_teach(struct whitelist *whitelist, const struct setback_key *subject, enum hint lesson,
                  const struct client *machine)
{
    bool general = holds_for_all(subject, lesson, machine);

    if (general)
        whitelist_learn(whitelist, &subject->server, lesson, client_rtt(machine));
    if (subject->traits && (!general || lesson == HINT_UPGRADED))
        whitelist_learn_setback(whitelist, subject, lesson);
    if (client_lost_kem(machine)) {
        struct setback_key kem = kem_subject(&subject->server);

        whitelist_learn_setback(whitelist, &kem, HINT_BLOCKED);
    }
}

bool lesson_kem_is_lost(const struct whitelist *whitelist, const struct endpoint *server)
{
    struct setback_key kem = kem_subject(server);

    return whitelist_find_setback(whitelist, &kem) != HINT_NONE;
}
