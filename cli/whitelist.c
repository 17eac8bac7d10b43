#include "cli/admin.h"
#include "cli/entries.h"
#include "cli/resolve.h"
#include "common/server_list.h"
#include "common/text.h"

#include <errno.h>
#include <stdio.h>
#include <sys/stat.h>

enum {
    IMPORT_SIZE_MAX = 256 << 20,
    STAGE_BATCH = ADMIN_BODY_MAX / sizeof(struct admin_entry),
};

struct invocation {
    char **operands;
    enum hint state;
    gboolean all;
    GArray *servers; /* the operands' admin_servers, for the actions that take them */
    GArray *entries; /* read from the daemon, or to be sent to it */
    struct admin_session session;
};

static int report_change(const struct invocation *call, const char *done)
{
    uint32_t count = call->session.changed;

    if (cli_options.json) {
        g_autoptr(JsonBuilder) builder = json_builder_begin_object(json_builder_new());

        put_int(builder, "changed", count);
        print_json(json_builder_end_object(builder));
    } else {
        printf("%s %u %s\n", done, count, count == 1 ? "entry" : "entries");
    }
    return STATUS_OK;
}

static int commit(struct invocation *call)
{
    const GArray *entries = call->entries;

    for (guint sent = 0; sent < entries->len; sent += STAGE_BATCH) {
        int status = admin_request(&call->session, ADMIN_STAGE,
                                   &g_array_index(entries, struct admin_entry, sent),
                                   MIN(entries->len - sent, STAGE_BATCH), NULL, NULL);

        if (status != STATUS_OK)
            return status;
    }
    return admin_request(&call->session, ADMIN_COMMIT, NULL, 0, NULL, NULL);
}

static int set_servers(struct invocation *call, enum hint state)
{
    for (guint i = 0; i < call->servers->len; i++) {
        struct admin_entry change = {
            .server = g_array_index(call->servers, struct admin_server, i).endpoint,
            .state = state,
            .pinned = state != HINT_NONE,
        };

        g_array_append_val(call->entries, change);
    }
    return commit(call);
}

static int fetch_all(struct invocation *call)
{
    int status = admin_request(&call->session, ADMIN_LIST, NULL, 0, collect_entries, call->entries);

    g_array_sort(call->entries, server_list_compare);
    return status;
}

static int none_found(const struct invocation *call)
{
    g_autofree char *names = g_strjoinv(", ", call->operands);

    return cli_fail(STATUS_FAILED, "the whitelist has no entry for %s", names);
}

static int list(struct invocation *call)
{
    int status = fetch_all(call);

    if (status == STATUS_OK)
        print_entries(call->entries);
    return status;
}

static int show(struct invocation *call)
{
    for (guint i = 0; i < call->servers->len; i++) {
        int status = admin_request(&call->session, ADMIN_SHOW,
                                   &g_array_index(call->servers, struct admin_server, i), 1,
                                   collect_entries, call->entries);

        if (status != STATUS_OK)
            return status;
    }
    if (call->entries->len == 0)
        return none_found(call);
    print_entries(call->entries);
    return STATUS_OK;
}

static int add(struct invocation *call)
{
    int status = set_servers(call, call->state);

    if (status != STATUS_OK)
        return status;
    if (cli_options.json)
        return report_change(call, "pinned");
    for (guint i = 0; i < call->entries->len; i++) {
        char server[ENDPOINT_TEXT_SIZE];

        endpoint_format(&g_array_index(call->entries, struct admin_entry, i).server, server);
        printf("pinned %s as %s\n", server, state_name(call->state));
    }
    return STATUS_OK;
}

static int remove_servers(struct invocation *call)
{
    int status = set_servers(call, HINT_NONE);

    if (status != STATUS_OK)
        return status;
    return call->session.changed > 0 ? report_change(call, "removed") : none_found(call);
}

static int flush(struct invocation *call)
{
    enum admin_type request = call->all ? ADMIN_FLUSH_ALL : ADMIN_FLUSH;
    int status = admin_request(&call->session, request, NULL, 0, NULL, NULL);

    return status == STATUS_OK ? report_change(call, "removed") : status;
}

/* An earlier export is replaced only by a complete one. Links and devices are written through. */
static int write_file(const char *path, const char *text)
{
    g_autoptr(GError) error = NULL;
    struct stat old;
    bool exists = lstat(path, &old) == 0;

    if (exists && !S_ISREG(old.st_mode)) {
        if (!freopen(path, "we", stdout))
            return cli_fail(STATUS_FAILED, "%s: %s", path, g_strerror(errno));
        fputs(text, stdout);
    } else if (!g_file_set_contents_full(path, text, -1, G_FILE_SET_CONTENTS_CONSISTENT,
                                         exists ? (int)(old.st_mode & 0777) : 0666, &error)) {
        return cli_fail(STATUS_FAILED, "%s", error->message);
    }
    return STATUS_OK;
}

static int export(struct invocation *call)
{
    const char *path = call->operands[0];
    int status = fetch_all(call);

    if (status != STATUS_OK)
        return status;

    g_autofree char *text = server_list_format(call->entries);

    if (path && !g_str_equal(path, "-"))
        return write_file(path, text);
    fputs(text, stdout);
    return STATUS_OK;
}

static int import(struct invocation *call)
{
    int status = commit(call);

    return status == STATUS_OK ? report_change(call, "imported") : status;
}

static int read_servers(struct invocation *call)
{
    int status = STATUS_OK;

    for (char **operand = call->operands; *operand && status == STATUS_OK; operand++)
        status = resolve_server(&verb_whitelist, *operand, call->servers);
    return status;
}

static int read_list(struct invocation *call)
{
    const char *path = call->operands[0];
    const char *name = g_str_equal(path, "-") ? "standard input" : path;
    g_autoptr(GError) error = NULL;
    g_autoptr(GBytes) contents = text_read_file(path, IMPORT_SIZE_MAX, &error);
    g_autoptr(GArray) entries = contents ? server_list_parse(name, contents, &error) : NULL;

    if (!entries)
        return cli_fail(STATUS_FAILED, "%s\nNothing was imported.", error->message);
    g_array_append_vals(call->entries, entries->data, entries->len);
    return STATUS_OK;
}

static const struct action {
    const char *name;
    int least_operands;
    int most_operands;
    const char *needs;
    int (*prepare)(struct invocation *call); /* before the daemon is asked anything */
    int (*run)(struct invocation *call);
} actions[] = {
    {"list", 0, 0, NULL, NULL, list},
    {"show", 1, G_MAXINT, "HOST:PORT", read_servers, show},
    {"add", 1, G_MAXINT, "HOST:PORT", read_servers, add},
    {"remove", 1, G_MAXINT, "HOST:PORT", read_servers, remove_servers},
    {"flush", 0, 0, NULL, NULL, flush},
    {"export", 0, 1, NULL, NULL, export},
    {"import", 1, 1, "a FILE, or - for standard input", read_list, import},
};

static const struct action *find_action(const char *name)
{
    for (size_t i = 0; i < G_N_ELEMENTS(actions); i++) {
        if (g_str_equal(actions[i].name, name))
            return &actions[i];
    }
    return NULL;
}

static int check_usage(const struct action *action, const struct invocation *call,
                       const char *state)
{
    const struct verb *verb = &verb_whitelist;
    int count = (int)g_strv_length(call->operands);

    if (count < action->least_operands)
        return cli_usage_error(verb, "%s needs %s", action->name, action->needs);
    if (count > action->most_operands)
        return cli_usage_error(verb, "unexpected argument '%s'",
                               call->operands[action->most_operands]);
    if (state && action->run != add)
        return cli_usage_error(verb, "--state goes with add");
    if (call->state == HINT_NONE)
        return cli_usage_error(verb, "'%s' is not a state; use " STATE_CHOICES, state);
    if (call->all && action->run != flush)
        return cli_usage_error(verb, "--all goes with flush");
    if (cli_options.json && action->run == export)
        return cli_usage_error(verb, "export writes the text that import reads; for JSON, use "
                                     "list --json");
    return STATUS_OK;
}

static int perform(const struct action *action, struct invocation *call)
{
    g_autoptr(GArray) servers = g_array_new(FALSE, FALSE, sizeof(struct admin_server));
    g_autoptr(GArray) entries = g_array_new(FALSE, FALSE, sizeof(struct admin_entry));

    call->servers = servers;
    call->entries = entries;

    int status = action->prepare ? action->prepare(call) : STATUS_OK;

    if (status == STATUS_OK)
        status = admin_open(&call->session);
    if (status == STATUS_OK) {
        status = action->run(call);
        admin_close(&call->session);
    }
    return status;
}

static int run(int argc, char **argv)
{
    struct invocation call = {0};
    g_autofree char *state = NULL;
    const GOptionEntry options[] = {
        {"state", 0, 0, G_OPTION_ARG_STRING, &state, "For add: " STATE_CHOICES, "STATE"},
        {"all", 0, 0, G_OPTION_ARG_NONE, &call.all, "For flush: remove the pins too", NULL},
        {0},
    };

    cli_parse(&verb_whitelist, options, &argc, &argv);

    const struct action *action = find_action(argc > 1 ? argv[1] : "list");

    if (!action)
        return cli_usage_error(&verb_whitelist,
                               "'%s' is not an action; use list, show, add, remove, flush, export "
                               "or import",
                               argv[1]);
    call.operands = argv + MIN(argc, 2);
    call.state = state ? state_from_name(state) : HINT_UPGRADED;

    int status = check_usage(action, &call, state);

    return status == STATUS_OK ? perform(action, &call) : status;
}

const struct verb verb_whitelist = {
    .name = "whitelist",
    .arguments = "[ACTION [ARGUMENT...]]",
    .summary = "List and edit what the daemon knows of servers",
    .details = "Actions:\n"
               "  list                  Every entry, with age, expiry, RTT and hits (the default)\n"
               "  show HOST:PORT...     The entries for these servers\n"
               "  add HOST:PORT...      Pin them as upgraded, or as --state says\n"
               "  remove HOST:PORT...   Forget them, pinned or not\n"
               "  flush                 Forget all that was learned; with --all, the pins too\n"
               "  export [FILE]         Write lines of ADDRESS:PORT STATE pinned|learned\n"
               "  import FILE           Read such lines, all or none; - is standard input\n"
               "\n"
               "An upgraded server gets a lone SYN-U, and any other state gets plain TCP. A name\n"
               "stands for all the addresses that it has now. Only root and the daemon's user may\n"
               "edit, and an edit is on disk when the command returns.\n"
               "\n"
               "Examples:\n"
               "  inspace whitelist add 192.0.2.1:80 '[2001:db8::1]:80'\n"
               "  inspace whitelist add --state legacy printer:9100\n"
               "  inspace whitelist export | ssh other sudo inspace whitelist import -",
    .run = run,
};
