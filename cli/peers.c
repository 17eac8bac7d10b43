#include "cli/admin.h"
#include "cli/cli.h"
#include "cli/output.h"
#include "common/peer_list.h"

#include <stdio.h>

struct invocation {
    char **operands;
    char **from;
    gboolean nat;
};

static void put_peer(JsonBuilder *builder, const struct peer *peer)
{
    g_auto(GStrv) networks = g_strsplit(peer->from ? peer->from : "", ",", -1);
    char key[KEY_TEXT_SIZE];

    json_builder_begin_object(builder);
    put_string(builder, "name", peer->name);
    put_string(builder, "key", key_format(peer->key, key));
    json_builder_begin_array(json_builder_set_member_name(builder, "from"));
    for (char **network = networks; *network; network++)
        json_builder_add_string_value(builder, *network);
    json_builder_end_array(builder);
    put_bool(builder, "nat", peer->nat);
    json_builder_end_object(builder);
}

static void print_as_json(const GPtrArray *peers)
{
    g_autoptr(JsonBuilder) builder = json_builder_begin_array(json_builder_new());

    for (guint i = 0; i < peers->len; i++)
        put_peer(builder, peers->pdata[i]);
    print_json(json_builder_end_array(builder));
}

static void print_table(const GPtrArray *peers)
{
    int width = (int)strlen("NAME");

    for (guint i = 0; i < peers->len; i++)
        width = MAX(width, (int)strlen(((const struct peer *)peers->pdata[i])->name));
    printf("%s%-*s  %-*s  NAT  FROM%s\n", colour(COLOUR_BOLD), width, "NAME", KEY_TEXT_SIZE - 1,
           "KEY", colour(COLOUR_PLAIN));
    for (guint i = 0; i < peers->len; i++) {
        const struct peer *peer = peers->pdata[i];
        char key[KEY_TEXT_SIZE];

        printf("%-*s  %s  %-3s  %s\n", width, peer->name, key_format(peer->key, key),
               peer->nat ? "yes" : "no", peer->from ? peer->from : "anywhere");
    }
}

static int list(const struct invocation *call G_GNUC_UNUSED)
{
    g_autoptr(PeerList) peers = NULL;
    int status = admin_fetch_peers(&peers);

    if (status != STATUS_OK)
        return status;
    if (cli_options.json)
        print_as_json(peers->peers);
    else if (peers->peers->len > 0)
        print_table(peers->peers);
    else
        puts("No peers. Add one with 'inspace peers add NAME KEY'.");
    return STATUS_OK;
}

static int ask_for_edit(enum admin_type type, const struct admin_peer *request, uint32_t *changed)
{
    struct admin_session session;
    int status = admin_open(&session);

    if (status == STATUS_OK)
        status = admin_request(&session, type, request, 1, NULL, NULL);
    *changed = session.changed;
    admin_close(&session);
    return status;
}

static void print_changed(uint32_t changed)
{
    g_autoptr(JsonBuilder) builder = json_builder_begin_object(json_builder_new());

    put_int(builder, "changed", changed);
    print_json(json_builder_end_object(builder));
}

static int add(const struct invocation *call)
{
    struct admin_peer request = {.has_key = true, .nat = call->nat != FALSE};
    g_autofree char *from = call->from ? g_strjoinv(",", call->from) : NULL;
    g_autoptr(GError) error = NULL;
    g_autoptr(Peer) peer = key_parse(call->operands[1], request.key, &error)
                               ? peer_new(call->operands[0], request.key, from, call->nat, &error)
                               : NULL;
    uint32_t changed;

    if (!peer)
        return cli_usage_error(&verb_peers, "%s", error->message);
    g_strlcpy(request.name, peer->name, sizeof request.name);
    g_strlcpy(request.from, peer->from ? peer->from : "", sizeof request.from);

    int status = ask_for_edit(ADMIN_ADD_PEER, &request, &changed);
    g_autofree char *line = peer_format(peer);

    if (status == STATUS_OK && cli_options.json)
        print_changed(changed);
    else if (status == STATUS_OK)
        printf("%s %s\n", changed ? "trusted" : "already trusted", line);
    return status;
}

static int remove_keys(const struct invocation *call)
{
    const char *name = call->operands[0];
    struct admin_peer request = {.has_key = call->operands[1] != NULL};
    g_autoptr(GError) error = NULL;
    uint32_t changed;

    if (!peer_check_name(name, &error) ||
        (request.has_key && !key_parse(call->operands[1], request.key, &error)))
        return cli_usage_error(&verb_peers, "%s", error->message);
    g_strlcpy(request.name, name, sizeof request.name);

    int status = ask_for_edit(ADMIN_REMOVE_PEER, &request, &changed);

    if (status != STATUS_OK)
        return status;
    if (changed == 0)
        return cli_fail(STATUS_FAILED, "the peer list has no %s%s", name,
                        request.has_key ? " with that key" : "");
    if (cli_options.json)
        print_changed(changed);
    else
        printf("removed %u %s of %s\n", changed, changed == 1 ? "key" : "keys", name);
    return STATUS_OK;
}

static const struct action {
    const char *name;
    guint least_operands;
    guint most_operands;
    const char *takes;
    int (*run)(const struct invocation *call);
} actions[] = {
    {"list", 0, 0, "no arguments", list},
    {"add", 2, 2, "a NAME and a KEY", add},
    {"remove", 1, 2, "a NAME, and perhaps one KEY", remove_keys},
};

static int perform(const char *name, const struct invocation *call)
{
    guint count = g_strv_length(call->operands);

    for (const struct action *action = actions; action < actions + G_N_ELEMENTS(actions);
         action++) {
        if (!g_str_equal(action->name, name))
            continue;
        if (count < action->least_operands || count > action->most_operands)
            return cli_usage_error(&verb_peers, "%s takes %s", name, action->takes);
        if ((call->from || call->nat) && action->run != add)
            return cli_usage_error(&verb_peers, "--from and --nat go with add");
        return action->run(call);
    }
    return cli_usage_error(&verb_peers, "'%s' is not an action; use list, add or remove", name);
}

static int run(int argc, char **argv)
{
    struct invocation call = {0};
    g_auto(GStrv) from = NULL;
    g_autoptr(GError) error = NULL;
    const GOptionEntry options[] = {
        {"from", 0, 0, G_OPTION_ARG_STRING_ARRAY, &from,
         "For add: trust the key only at these addresses", "NET,..."},
        {"nat", 0, 0, G_OPTION_ARG_NONE, &call.nat,
         "For add: its servers may listen on other ports than are dialled", NULL},
        {0},
    };

    /* PEM begins with hyphens, so it would be quoted as an unknown option. */
    for (int i = 1; i < argc; i++) {
        if (!key_check_not_private(argv[i], &error))
            return cli_usage_error(&verb_peers, "%s", error->message);
    }
    cli_parse(&verb_peers, options, &argc, &argv);
    call.operands = argv + MIN(argc, 2);
    call.from = from;
    return perform(argc > 1 ? argv[1] : "list", &call);
}

const struct verb verb_peers = {
    .name = "peers",
    .arguments = "[ACTION [ARGUMENT...]]",
    .summary = "List and edit the keys that this host trusts",
    .details = "Actions:\n"
               "  list                Every name and key (the default)\n"
               "  add NAME KEY        Trust what 'inspace key' prints on another host\n"
               "  remove NAME [KEY]   Stop trusting that key, or all of the name's\n"
               "\n"
               "A name may have several keys. Adding a key again replaces its --from and --nat.\n"
               "Only root and the daemon's user may edit. An edit is on disk when the command\n"
               "returns, and holds for the next handshake.\n"
               "\n"
               "Examples:\n"
               "  inspace peers add db \"$(ssh db inspace key)\" --from 192.0.2.0/24\n"
               "  inspace peers remove db",
    .run = run,
};
