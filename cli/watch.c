#include "cli/admin.h"
#include "cli/cli.h"
#include "cli/peer_identity.h"
#include "common/text.h"
#include "proto/reason.h"

#include <inttypes.h>
#include <stdio.h>

struct watch {
    gint64 remaining; /* negative for no end */
    bool begun;
};

static const struct {
    const char *name;
    enum colour colour;
} outcomes[] = {
    [OUTCOME_UPGRADED] = {"upgraded", COLOUR_GREEN},
    [OUTCOME_ORDINARY] = {"ordinary", COLOUR_YELLOW},
    [OUTCOME_FAILED] = {"failed", COLOUR_RED},
};

static const char *event_name(const struct handshake_report *report)
{
    return report->role == ROLE_CLIENT ? "connect" : "accept";
}

static bool is_encrypted(const struct watched_handshake *handshake)
{
    return handshake->report.outcome == OUTCOME_UPGRADED && handshake->key.has_key;
}

static void print_for_scripts(const struct watched_handshake *handshake)
{
    const struct handshake_report *report = &handshake->report;
    const struct key_report *key = &handshake->key;
    g_autoptr(JsonBuilder) builder = json_builder_begin_object(json_builder_new());
    char text[ENDPOINT_TEXT_SIZE];

    json_builder_set_member_name(builder, "time");
    json_builder_add_double_value(builder, (double)g_get_real_time() / G_USEC_PER_SEC);
    put_string(builder, "event", event_name(report));
    put_string(builder, "outcome", outcomes[MIN(report->outcome, OUTCOME_FAILED)].name);
    put_string(builder, "reason", report->reason ? reason_name(report->reason) : NULL);
    put_string(builder, "local", report->local.port ? endpoint_format(&report->local, text) : NULL);
    put_string(builder, "peer", endpoint_format(&report->peer, text));
    put_bool(builder, "lone_syn_u", report->lone);
    put_int(builder, "elapsed_us", report->elapsed_us);
    put_int(builder, "uid", report->uid);
    put_int(builder, "pid", report->pid);
    put_bool(builder, "encrypted", is_encrypted(handshake));
    put_peer_identity(builder, key->has_key ? &key->peer : NULL);
    put_string(builder, "cause", *key->refusal ? key->refusal : NULL);
    print_json(json_builder_end_object(builder));
}

static void print_encryption(const struct watched_handshake *handshake)
{
    const struct key_report *key = &handshake->key;
    g_autofree char *peer = key->has_key ? peer_describe(&key->peer) : NULL;
    g_autofree char *refusal = text_printable(key->refusal);

    if (is_encrypted(handshake)) {
        printf("  ");
        print_cell(COLOUR_GREEN, 0, peer_protection(&key->peer));
        printf(": %s", peer);
    } else if (peer) {
        printf("  %s", peer);
    }
    if (*refusal)
        printf("\n%22s%s", "", refusal);
}

static void print_for_people(const struct watched_handshake *handshake)
{
    const struct handshake_report *report = &handshake->report;
    g_autoptr(GDateTime) now = g_date_time_new_now_local();
    g_autofree char *clock = g_date_time_format(now, "%T.%f");
    unsigned outcome = MIN(report->outcome, OUTCOME_FAILED);
    char local[ENDPOINT_TEXT_SIZE];
    char peer[ENDPOINT_TEXT_SIZE];
    char elapsed[TIME_TEXT_SIZE];

    printf("%.12s %7d  %-7s  ", clock, report->pid, event_name(report));
    print_cell(outcomes[outcome].colour, 8, outcomes[outcome].name);
    printf(" %11s  %s %s %s", format_microseconds(report->elapsed_us, elapsed),
           report->local.port ? endpoint_format(&report->local, local) : "*",
           report->role == ROLE_CLIENT ? "->" : "<-", endpoint_format(&report->peer, peer));
    if (report->reason)
        printf("  (%s)", reason_name(report->reason));
    else if (report->lone)
        printf("  (lone SYN-U)");
    print_encryption(handshake);
    putchar('\n');
}

/* The first reply shows that nothing will be missed from here on, so say so only then. */
static void begin(struct watch *watch)
{
    watch->begun = true;
    cli_warn("watching handshakes");
    if (!cli_options.json)
        printf("%s%-12s %7s  %-7s  %-8s %11s  CONNECTION%s\n", colour(COLOUR_BOLD), "TIME", "PID",
               "EVENT", "OUTCOME", "TOOK", colour(COLOUR_PLAIN));
}

static int print_reply(void *context, const struct admin_message *reply)
{
    struct watch *watch = context;
    bool is_old = reply->header.type == ADMIN_HANDSHAKES;
    size_t count = is_old || reply->header.type == ADMIN_WATCHED ? reply->count : 0;

    if (!watch->begun)
        begin(watch);
    if (reply->header.type == ADMIN_LOST)
        cli_warn("missed %" PRIu64 " handshakes: the output was not read in time", reply->lost);
    for (size_t i = 0; i < count && watch->remaining != 0; i++, watch->remaining--) {
        const struct watched_handshake *handshake =
            is_old ? &(struct watched_handshake){.report = reply->handshakes[i]}
                   : &reply->watched[i];

        (cli_options.json ? print_for_scripts : print_for_people)(handshake);
    }
    return fflush(stdout) == 0 && watch->remaining != 0 ? STATUS_OK : ADMIN_ENOUGH;
}

static int run(int argc, char **argv)
{
    g_autofree char *count = NULL;
    struct watch watch = {.remaining = -1};
    const GOptionEntry options[] = {
        {"count", 'c', 0, G_OPTION_ARG_STRING, &count, "Stop after this many handshakes", "N"},
        {0},
    };

    cli_parse(&verb_watch, options, &argc, &argv);
    if (argc > 1)
        return cli_usage_error(&verb_watch, "unexpected argument '%s'", argv[1]);
    if (count && !g_ascii_string_to_signed(count, 10, 1, G_MAXINT64, &watch.remaining, NULL))
        return cli_usage_error(&verb_watch, "'%s' is not a count; use a number from 1 up", count);
    return admin_ask(ADMIN_WATCH, NULL, print_reply, &watch);
}

const struct verb verb_watch = {
    .name = "watch",
    .summary = "Follow handshakes as they happen",
    .details = "Root and the daemon's user see every handshake, and others see their own. With\n"
               "--json, each is an object on a line of its own. Connects to a known legacy server\n"
               "never reach the daemon, and are not shown. A peer that this host refuses is shown\n"
               "with the cause, and the command that would trust its key.\n"
               "\n"
               "Examples:\n"
               "  inspace watch\n"
               "  inspace watch --json | jq 'select(.outcome != \"upgraded\")'",
    .run = run,
};
