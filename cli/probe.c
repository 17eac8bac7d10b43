#include "cli/admin.h"
#include "cli/entries.h"
#include "cli/peer_identity.h"
#include "cli/resolve.h"
#include "common/key_text.h"
#include "common/server_list.h"
#include "common/text.h"
#include "proto/reason.h"

#include <errno.h>
#include <stdio.h>

enum {
    ARROW_WIDTH = 36
};

struct probe {
    struct admin_server server;
    GArray *steps;
    struct probe_result result;
    bool has_encryption; /* only an upgraded server is asked */
    struct probe_encryption encryption;
};

static const struct {
    const char *name;
    bool sent;
} segments[] = {
#define X(id, name, sent) {name, sent},
    PROBE_SEGMENTS(X)
#undef X
};

static const struct {
    int status;
    const char *meaning;
} verdicts[] = {
    [HINT_NONE] = {STATUS_FAILED, NULL},
    [HINT_UPGRADED] = {STATUS_OK, "the server speaks Inner Space"},
    [HINT_LEGACY] = {10, "the server answered the SYN-U as an ordinary SYN"},
    [HINT_BLOCKED] = {11, "the SYN was answered but the SYN-U was not, so the path drops it"},
    [HINT_UNSAFE] = {12, "the server is legacy, and gives a SYN-U's data to its application"},
};

static void draw_step(const struct probe_step *step)
{
    static const char line[ARROW_WIDTH + 1] = "------------------------------------";
    const char *name = segments[step->segment].name;
    bool sent = segments[step->segment].sent;
    char elapsed[TIME_TEXT_SIZE];
    char label[ARROW_WIDTH];
    int size = step->data_size > 0
                   ? snprintf(label, sizeof label, " %s, %u octets ", name, step->data_size)
                   : snprintf(label, sizeof label, " %s ", name);
    int left = (ARROW_WIDTH - size) / 2;

    printf("%12s  :%-5u |%c%.*s", format_microseconds(step->elapsed_us, elapsed), step->local_port,
           sent ? '-' : '<', left, line);
    print_cell(g_str_has_suffix(name, "-U") ? COLOUR_GREEN : COLOUR_BOLD, 0, label);
    printf("%.*s%c|\n", ARROW_WIDTH - size - left, line, sent ? '>' : '-');
    fflush(stdout);
}

static void take_encryption(struct probe *probe, const struct probe_encryption *encryption)
{
    probe->has_encryption = true;
    probe->encryption = *encryption;
    probe->encryption.step_count = 0;
    for (size_t i = 0; i < MIN(encryption->step_count, PROBE_KEY_STEPS_MAX); i++) {
        if (encryption->steps[i].segment < PROBE_SEGMENT_COUNT)
            probe->encryption.steps[probe->encryption.step_count++] = encryption->steps[i];
    }
}

static int take_reply(void *context, const struct admin_message *reply)
{
    struct probe *probe = context;
    char server[ENDPOINT_TEXT_SIZE];

    if (reply->header.type == ADMIN_RESULT && reply->result.state <= HINT_UNSAFE)
        probe->result = reply->result;
    if (reply->header.type == ADMIN_ENCRYPTION)
        take_encryption(probe, &reply->encryption);
    if (reply->header.type != ADMIN_STEP || reply->step.segment >= PROBE_SEGMENT_COUNT)
        return STATUS_OK;
    g_array_append_val(probe->steps, reply->step);
    if (cli_options.json)
        return STATUS_OK;
    if (probe->steps->len == 1)
        printf("%s%22s%*s%s%s\n", colour(COLOUR_BOLD), "this host", ARROW_WIDTH + 2, "",
               endpoint_format(&probe->server.endpoint, server), colour(COLOUR_PLAIN));
    draw_step(&reply->step);
    return STATUS_OK;
}

static void put_step(JsonBuilder *builder, const struct probe_step *step)
{
    json_builder_begin_object(builder);
    put_int(builder, "elapsed_us", step->elapsed_us);
    put_string(builder, "direction", segments[step->segment].sent ? "send" : "receive");
    put_string(builder, "segment", segments[step->segment].name);
    put_int(builder, "local_port", step->local_port);
    put_int(builder, "data_size", step->data_size);
    json_builder_end_object(builder);
}

static void put_steps(JsonBuilder *builder, const struct probe_step *steps, size_t count)
{
    json_builder_set_member_name(builder, "steps");
    json_builder_begin_array(builder);
    for (size_t i = 0; i < count; i++)
        put_step(builder, &steps[i]);
    json_builder_end_array(builder);
}

static void put_encryption(JsonBuilder *builder, const struct probe *probe)
{
    const struct probe_encryption *encryption = &probe->encryption;
    const struct key_report *key = &encryption->key;

    put_bool(builder, "encrypted", key->has_key);
    put_peer_identity(builder, key->has_key ? &key->peer : NULL);
    put_bool(builder, "trusted", key->has_key && !*key->refusal);
    put_string(builder, "cause", *key->refusal ? key->refusal : NULL);
    put_bool(builder, "requires_encryption", encryption->required);
    json_builder_set_member_name(builder, "key_offer");
    if (!probe->has_encryption) {
        json_builder_add_null_value(builder);
        return;
    }
    json_builder_begin_object(builder);
    put_string(builder, "reason", encryption->reason ? reason_name(encryption->reason) : NULL);
    put_steps(builder, encryption->steps, encryption->step_count);
    json_builder_end_object(builder);
}

static void print_for_scripts(const struct probe *probe)
{
    const struct probe_result *result = &probe->result;
    g_autoptr(JsonBuilder) builder = json_builder_begin_object(json_builder_new());
    char address[ENDPOINT_TEXT_SIZE];

    put_string(builder, "address", endpoint_format_address(&probe->server.endpoint, address));
    put_int(builder, "port", probe->server.endpoint.port);
    put_string(builder, "state", state_name(result->state));
    put_string(builder, "reason", result->reason ? reason_name(result->reason) : NULL);
    json_builder_set_member_name(builder, "rtt_us");
    if (result->rtt_us > 0)
        json_builder_add_int_value(builder, result->rtt_us);
    else
        json_builder_add_null_value(builder);
    put_steps(builder, (const void *)probe->steps->data, probe->steps->len);
    put_encryption(builder, probe);
    print_json(json_builder_end_object(builder));
}

static void explain_key(const struct probe_encryption *encryption)
{
    const struct key_report *key = &encryption->key;
    g_autofree char *refusal = text_printable(key->refusal);
    char text[KEY_TEXT_SIZE];

    printf("\n%s%22s%s\n", colour(COLOUR_BOLD), "again, with a key", colour(COLOUR_PLAIN));
    for (size_t i = 0; i < encryption->step_count; i++)
        draw_step(&encryption->steps[i]);
    printf("\nIt ");
    print_cell(COLOUR_GREEN, 0, encryption->required ? "requires encryption" : "encrypts");
    printf("%s. Its key is %s\nThis host ", key->peer.post_quantum ? ", which is post-quantum" : "",
           key_format(key->peer.key, text));
    print_cell(*refusal ? COLOUR_RED : COLOUR_GREEN, 0,
               *refusal ? "does not trust it" : "trusts it");
    if (*refusal)
        printf(": %s\n", refusal);
    else
        printf(", as %s.\n", key->peer.name);
}

static void explain_encryption(const struct probe_encryption *encryption)
{
    g_autofree char *refusal = text_printable(encryption->key.refusal);

    if (encryption->key.has_key)
        explain_key(encryption);
    else if (encryption->reason == REASON_NOT_ENCRYPTED)
        puts("It does not encrypt.");
    else
        printf("No key could be agreed with it: %s (%s).\n",
               *refusal ? refusal : reason_text(encryption->reason),
               reason_name(encryption->reason));
}

static void explain(const struct probe *probe)
{
    const struct probe_result *result = &probe->result;
    char server[ENDPOINT_TEXT_SIZE];
    char rtt[TIME_TEXT_SIZE];

    endpoint_format(&probe->server.endpoint, server);
    if (result->state == HINT_NONE) {
        bool says_more =
            result->error && result->error != ECONNREFUSED && result->error != ETIMEDOUT;

        cli_warn("cannot probe %s: %s%s%s", server, reason_text(result->reason),
                 says_more ? ": " : "", says_more ? g_strerror(result->error) : "");
    } else if (!cli_options.json) {
        printf("%s%s is ", probe->steps->len > 0 ? "\n" : "", server);
        print_cell(state_colour(result->state), 0, state_name(result->state));
        if (result->reason == REASON_KNOWN_UNSAFE)
            printf(" in the whitelist, so nothing was sent. --force probes it anyway.\n");
        else
            printf(": %s.\n", verdicts[result->state].meaning);
        if (result->rtt_us > 0)
            printf("The round trip took %s.\n", format_microseconds(result->rtt_us, rtt));
        if (probe->has_encryption)
            explain_encryption(&probe->encryption);
    }
}

/* Each SYN-U would put our header in front of an unsafe server's application once more. */
static int run_probe(struct probe *probe, bool force)
{
    g_autoptr(GArray) known = g_array_new(FALSE, FALSE, sizeof(struct admin_entry));
    int status = force ? STATUS_OK : admin_ask(ADMIN_SHOW, &probe->server, collect_entries, known);

    g_array_set_size(probe->steps, 0);
    if (known->len > 0 && g_array_index(known, struct admin_entry, 0).state == HINT_UNSAFE)
        probe->result = (struct probe_result){.state = HINT_UNSAFE, .reason = REASON_KNOWN_UNSAFE};
    else if (status == STATUS_OK)
        status = admin_ask(ADMIN_PROBE, &probe->server, take_reply, probe);
    if (status == STATUS_OK)
        explain(probe);
    return status;
}

static int run(int argc, char **argv)
{
    gboolean force = FALSE;
    const GOptionEntry options[] = {
        {"force", 0, 0, G_OPTION_ARG_NONE, &force, "Probe even a server known to be unsafe", NULL},
        {0},
    };

    cli_parse(&verb_probe, options, &argc, &argv);
    if (argc != 2)
        return cli_usage_error(&verb_probe, "probe needs one HOST:PORT");

    g_autoptr(GArray) servers = g_array_new(FALSE, FALSE, sizeof(struct admin_server));
    g_autoptr(GArray) steps = g_array_new(FALSE, FALSE, sizeof(struct probe_step));
    struct probe probe = {.steps = steps};
    int status = resolve_server(&verb_probe, argv[1], servers);

    for (guint i = 0; i < servers->len && status == STATUS_OK && !probe.result.state; i++) {
        probe.server = g_array_index(servers, struct admin_server, i);
        status = run_probe(&probe, force);
    }
    if (status != STATUS_OK)
        return status;
    if (cli_options.json)
        print_for_scripts(&probe);
    return verdicts[probe.result.state].status;
}

const struct verb verb_probe = {
    .name = "probe",
    .arguments = "HOST:PORT",
    .summary = "Draw a handshake with a server, and say what kind it is",
    .details = "It sends a SYN-U and a SYN, resets both, and lets the whitelist learn the answer.\n"
               "A server that is upgraded, or that resets both, then gets a SYN-U with a key: the\n"
               "answer shows whether it encrypts, its key, and whether this host trusts that.\n"
               "A name's addresses are tried in turn, until one answers.\n"
               "\n"
               "Exit status: 0 upgraded, 10 legacy, 11 blocked, 12 unsafe, 1 no verdict.\n"
               "\n"
               "Examples:\n"
               "  inspace probe server:80\n"
               "  inspace probe --json '[2001:db8::1]:443' | jq -r .state",
    .run = run,
};
