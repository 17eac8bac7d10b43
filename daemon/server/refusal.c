#include "daemon/server/refusal.h"

#include "daemon/base/log.h"

static const struct rate TO_PROGRAM = {.burst = 64, .period_ms = 100};
static const struct rate TO_OPERATOR = {.burst = 10, .period_ms = 5000};

static void tell_program(struct listener *listener, const struct refused_client *client)
{
    struct control_reply reply;
    struct refusal refusal = {.has_key = client->identity != NULL};

    memset(&reply, 0, sizeof reply); /* its padding goes to the program */
    reply.type = REPLY_REFUSED;
    reply.reason = (uint8_t)client->reason;
    reply.local = client->local;
    reply.peer = client->peer;
    if (client->identity)
        refusal.peer = *client->identity;
    g_strlcpy(refusal.text, client->cause, sizeof refusal.text);
    queue_notify(&listener->queue, &reply, (struct bytes){(uint8_t *)&refusal, sizeof refusal});
}

static void tell_operator(struct refusal_log *log, const struct refused_client *client)
{
    char local[ENDPOINT_TEXT_SIZE];
    char peer[ENDPOINT_TEXT_SIZE];

    if (log->left_out > 0)
        daemon_log("%u more clients were refused", log->left_out);
    log->left_out = 0;
    daemon_log("refused %s at %s: %s", endpoint_format(&client->peer, peer),
               endpoint_format(&client->local, local), client->cause);
}

void refusal_report(struct listener *listener, const struct refused_client *client, uint64_t now)
{
    /* Scans and spoofed SYNs must not crowd out the line that names a key. */
    bool has_key = client->identity != NULL;
    struct refusal_log *log = &listener->listeners->refusal_logs[has_key];

    if (allowance_take(&listener->refusals[has_key], TO_PROGRAM, now))
        tell_program(listener, client);
    if (allowance_take(&log->allowance, TO_OPERATOR, now))
        tell_operator(log, client);
    else
        log->left_out++;
}
