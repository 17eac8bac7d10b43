#include "cli/admin.h"
#include "cli/cli.h"
#include "cli/output.h"
#include "common/key_text.h"
#include "common/text.h"
#include "proto/crypto/agreement.h"

#include <inttypes.h>
#include <stdio.h>

struct report {
    struct admin_summary summary;
    bool has_self_test; /* an older daemon makes none */
    struct admin_self_test self_test;
    bool has_identity; /* nor does it encrypt */
    struct admin_identity identity;
    GArray *counters;
};

static const struct {
    const char *member;
    const char *heading;
} groups[] = {
    [ADMIN_GROUP_COUNTERS] = {"counters", "Counters"},
    [ADMIN_GROUP_FALLBACKS] = {"fallbacks", "Fallbacks"},
    [ADMIN_GROUP_FAILURES] = {"failures", "Failed connects"},
    [ADMIN_GROUP_REFUSALS] = {"refusals", "Peers that this host refused"},
};

static int collect(void *context, const struct admin_message *reply)
{
    struct report *report = context;

    if (reply->header.type == ADMIN_SUMMARY)
        report->summary = reply->summary;
    else if (reply->header.type == ADMIN_SELF_TEST)
        report->self_test = reply->self_test;
    else if (reply->header.type == ADMIN_IDENTITY)
        report->identity = reply->identity;
    else if (reply->header.type == ADMIN_COUNTERS)
        g_array_append_vals(report->counters, reply->counters, (guint)reply->count);
    report->has_self_test |= reply->header.type == ADMIN_SELF_TEST;
    report->has_identity |= reply->header.type == ADMIN_IDENTITY;
    return STATUS_OK;
}

static void put_group(JsonBuilder *builder, const GArray *counters, unsigned group)
{
    json_builder_set_member_name(builder, groups[group].member);
    json_builder_begin_object(builder);
    for (guint i = 0; i < counters->len; i++) {
        const struct admin_counter *counter = &g_array_index(counters, struct admin_counter, i);

        if (counter->group == group)
            put_int(builder, counter->name, counter->value);
    }
    json_builder_end_object(builder);
}

static void put_self_test(JsonBuilder *builder, const struct report *report)
{
    const struct admin_self_test *test = &report->self_test;

    json_builder_set_member_name(builder, "self_test");
    if (!report->has_self_test) {
        json_builder_add_null_value(builder);
        return;
    }
    json_builder_begin_object(builder);
    put_bool(builder, "passed", test->passed);
    put_string(builder, "step", test->passed ? NULL : test->step);
    put_string(builder, "error", test->passed ? NULL : test->error);
    json_builder_end_object(builder);
}

/* As inspaced.conf has it. */
static const char *kem_policy_name(const struct admin_identity *identity)
{
    return identity->kem_policy == KEM_REQUIRED ? "require"
           : identity->kem_policy == KEM_OFF    ? "no"
                                                : "yes";
}

static void put_encryption(JsonBuilder *builder, const struct report *report)
{
    const struct admin_identity *identity = &report->identity;
    bool has_key = !*identity->key_error;
    char key[KEY_TEXT_SIZE];

    json_builder_set_member_name(builder, "encryption");
    if (!report->has_identity) {
        json_builder_add_null_value(builder);
        return;
    }
    json_builder_begin_object(builder);
    put_string(builder, "key", has_key ? key_format(identity->key, key) : NULL);
    put_string(builder, "key_error", has_key ? NULL : identity->key_error);
    put_int(builder, "peers", identity->peers);
    put_int(builder, "peer_keys", identity->peer_keys);
    put_string(builder, "peers_error", *identity->peers_error ? identity->peers_error : NULL);
    put_bool(builder, "ml_kem", identity->has_kem);
    put_string(builder, "post_quantum", kem_policy_name(identity));
    json_builder_end_object(builder);
}

static void print_for_scripts(const struct report *report)
{
    const struct admin_summary *summary = &report->summary;
    g_autoptr(JsonBuilder) builder = json_builder_begin_object(json_builder_new());

    put_string(builder, "version", summary->version);
    put_string(builder, "socket", cli_socket_path());
    put_int(builder, "pid", summary->pid);
    put_int(builder, "uptime", summary->uptime);
    put_bool(builder, "enabled", summary->enabled);
    put_int(builder, "exclusions", summary->exclusions);
    put_self_test(builder, report);
    put_encryption(builder, report);
    json_builder_set_member_name(builder, "whitelist");
    json_builder_begin_object(builder);
    put_int(builder, "entries", summary->entries);
    put_int(builder, "pinned", summary->pins);
    put_int(builder, "capacity", summary->capacity);
    put_int(builder, "evictions", summary->evictions);
    put_string(builder, "error", *summary->storage_error ? summary->storage_error : NULL);
    json_builder_end_object(builder);
    for (unsigned group = 0; group < G_N_ELEMENTS(groups); group++)
        put_group(builder, report->counters, group);
    print_json(json_builder_end_object(builder));
}

static void print_group(const GArray *counters, unsigned group)
{
    bool begun = false;

    for (guint i = 0; i < counters->len; i++) {
        const struct admin_counter *counter = &g_array_index(counters, struct admin_counter, i);

        if (counter->group != group)
            continue;
        if (!begun)
            printf("\n%s%s%s\n", colour(COLOUR_BOLD), groups[group].heading, colour(COLOUR_PLAIN));
        begun = true;
        printf("%s%10" PRId64 "  ", colour(counter->value ? COLOUR_PLAIN : COLOUR_DIM),
               counter->value);
        if (group != ADMIN_GROUP_COUNTERS)
            printf("%-20s", counter->name);
        printf("%s%s\n", counter->text, colour(COLOUR_PLAIN));
    }
}

static void print_self_test(const struct admin_self_test *test)
{
    print_cell(COLOUR_BOLD, 13, "Self-test");
    print_cell(test->passed ? COLOUR_GREEN : COLOUR_RED, 0, test->passed ? "passed" : "failed");
    if (!test->passed)
        printf(" at step %s, so nothing is upgraded\n%13s%s", test->step, "", test->error);
    putchar('\n');
}

static void print_trouble(const char *consequence, const char *error)
{
    g_autofree char *printable = text_printable(error);

    print_cell(COLOUR_RED, 0, consequence);
    printf(": %s\n", printable);
}

static void print_kem(const struct admin_identity *identity)
{
    bool required = identity->kem_policy == KEM_REQUIRED;

    print_cell(COLOUR_BOLD, 13, "Post-quantum");
    if (identity->kem_policy == KEM_OFF)
        puts("no: it is off in the configuration");
    else if (identity->has_kem)
        printf("ML-KEM-768, %s\n", required ? "required of every peer" : "with peers that have it");
    else if (required)
        print_trouble("required, so nothing can be encrypted", "this libcrypto has no ML-KEM");
    else
        puts("no: this libcrypto has no ML-KEM, which came with OpenSSL 3.5");
}

static void print_identity(const struct admin_identity *identity)
{
    char key[KEY_TEXT_SIZE];

    print_cell(COLOUR_BOLD, 13, "Host key");
    if (*identity->key_error) {
        print_trouble("none, so nothing can be encrypted", identity->key_error);
        return;
    }
    puts(key_format(identity->key, key));
    print_cell(COLOUR_BOLD, 13, "Peers");
    if (*identity->peers_error)
        print_trouble("none is trusted", identity->peers_error);
    else
        printf("%u, with %u key%s\n", identity->peers, identity->peer_keys,
               identity->peer_keys == 1 ? "" : "s");
    print_kem(identity);
}

static void print_for_people(const struct report *report)
{
    const struct admin_summary *summary = &report->summary;
    char uptime[TIME_TEXT_SIZE];

    print_cell(COLOUR_BOLD, 13, "Daemon");
    printf("inspaced %s, pid %u, up %s, at %s\n", summary->version, summary->pid,
           format_duration(summary->uptime, uptime), cli_socket_path());
    print_cell(COLOUR_BOLD, 13, "Inner Space");
    print_cell(summary->enabled ? COLOUR_GREEN : COLOUR_YELLOW, 0,
               summary->enabled ? "enabled" : "disabled in the configuration");
    if (summary->exclusions > 0)
        printf(", with %u exclusion%s", summary->exclusions, summary->exclusions == 1 ? "" : "s");
    putchar('\n');
    if (report->has_self_test)
        print_self_test(&report->self_test);
    if (report->has_identity)
        print_identity(&report->identity);
    print_cell(COLOUR_BOLD, 13, "Whitelist");
    printf("%u of %u entries, %u pinned, %u evicted\n", summary->entries, summary->capacity,
           summary->pins, summary->evictions);
    if (*summary->storage_error)
        printf("%13s%snot being saved: %s%s\n", "", colour(COLOUR_RED), summary->storage_error,
               colour(COLOUR_PLAIN));
    for (unsigned group = 0; group < G_N_ELEMENTS(groups); group++)
        print_group(report->counters, group);
}

static int run(int argc, char **argv)
{
    cli_parse(&verb_status, NULL, &argc, &argv);
    if (argc > 1)
        return cli_usage_error(&verb_status, "unexpected argument '%s'", argv[1]);

    g_autoptr(GArray) counters = g_array_new(FALSE, FALSE, sizeof(struct admin_counter));
    struct report report = {.counters = counters};
    int status = admin_ask(ADMIN_STATUS, NULL, collect, &report);

    if (status == STATUS_OK)
        (cli_options.json ? print_for_scripts : print_for_people)(&report);
    return status;
}

const struct verb verb_status = {
    .name = "status",
    .summary = "Show the host key, the counters, and fallbacks and refusals",
    .details = "Connects that a program settles by itself, such as those to a known legacy\n"
               "server, never reach the daemon and are not counted. INSPACE_LOG shows them.\n"
               "\n"
               "Examples:\n"
               "  inspace status\n"
               "  inspace status --json | jq .fallbacks",
    .run = run,
};
