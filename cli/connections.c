#include "cli/cli.h"
#include "cli/peer_identity.h"
#include "cli/wrapped_sockets.h"
#include "common/text.h"
#include "proto/reason.h"

#include <errno.h>
#include <inspace.h>
#include <netinet/tcp.h>
#include <stdio.h>

enum {
    PROCESS_WIDTH = 16
};

static bool is_listener(const struct connection *connection)
{
    return connection->tcp.state == TCP_LISTEN;
}

static int first_pid(const struct connection *connection)
{
    return g_array_index(connection->pids, int, 0);
}

static const char *state_of(const struct connection *connection)
{
    return connection->upgraded ? "upgraded" : "ordinary";
}

/* As INSPACE_MODE names it, or NULL. */
static const char *mode_of(const struct connection *connection)
{
    static const char *const names[] = {
        [INSPACE_MODE_ON] = "on",
        [INSPACE_MODE_AUTO] = "auto",
        [INSPACE_MODE_HANDSHAKE] = "handshake",
        [INSPACE_MODE_OFF] = "off",
    };

    return (size_t)connection->mode < G_N_ELEMENTS(names) ? names[connection->mode] : NULL;
}

/* As INSPACE_ENCRYPT names it, or NULL. */
static const char *level_of(const struct connection *connection)
{
    static const char *const names[] = {
        [INSPACE_ENCRYPT_OFF] = "off",
        [INSPACE_ENCRYPT_TRY] = "try",
        [INSPACE_ENCRYPT_REQUIRE] = "require",
        [INSPACE_ENCRYPT_TRUSTED] = "trusted",
    };

    return (size_t)connection->level < G_N_ELEMENTS(names) ? names[connection->level] : NULL;
}

static const char *detail_of(const struct connection *connection)
{
    if (!connection->upgraded || is_listener(connection))
        return reason_name(connection->reason);
    if (connection->sends_frames != connection->receives_frames)
        return "switching off";
    return connection->sends_frames ? "framed" : "switched off";
}

static void put_connection(JsonBuilder *builder, const struct connection *connection)
{
    char text[ENDPOINT_TEXT_SIZE];

    json_builder_begin_object(builder);
    put_int(builder, "pid", first_pid(connection));
    put_string(builder, "process", connection->process);
    put_int(builder, "uid", connection->tcp.uid);
    put_string(builder, "local", endpoint_format(&connection->tcp.local, text));
    put_string(builder, "peer",
               is_listener(connection) ? NULL : endpoint_format(&connection->tcp.peer, text));
    put_string(builder, "state", state_of(connection));
    put_string(builder, "reason", connection->reason ? reason_name(connection->reason) : NULL);
    put_string(builder, "mode", mode_of(connection));
    put_bool(builder, "sends_frames", connection->sends_frames);
    put_bool(builder, "receives_frames", connection->receives_frames);
    put_string(builder, "encryption_level", level_of(connection));
    put_bool(builder, "encrypted", connection->encrypted);
    put_peer_identity(builder, connection->encrypted ? &connection->identity : NULL);
    json_builder_set_member_name(builder, "pids");
    json_builder_begin_array(builder);
    for (guint i = 0; i < connection->pids->len; i++)
        json_builder_add_int_value(builder, g_array_index(connection->pids, int, i));
    json_builder_end_object(json_builder_end_array(builder));
}

static void print_for_scripts(const GPtrArray *connections)
{
    g_autoptr(JsonBuilder) builder = json_builder_begin_array(json_builder_new());

    for (guint i = 0; i < connections->len; i++)
        put_connection(builder, connections->pdata[i]);
    print_json(json_builder_end_array(builder));
}

static void print_encryption(const struct connection *connection)
{
    bool is_asked_for = connection->level != INSPACE_ENCRYPT_OFF && level_of(connection);

    if (connection->encrypted) {
        g_autofree char *peer = peer_describe(&connection->identity);

        print_cell(COLOUR_GREEN, 0, peer_protection(&connection->identity));
        printf(": %s", peer);
    } else if (is_asked_for && is_listener(connection)) {
        printf("level %s", level_of(connection));
    } else {
        print_cell(is_asked_for ? COLOUR_YELLOW : COLOUR_DIM, 0, "none");
    }
}

static void print_row(const struct connection *connection, int width, int detail_width)
{
    g_autofree char *process = text_printable(connection->process);
    char local[ENDPOINT_TEXT_SIZE];
    char peer[ENDPOINT_TEXT_SIZE];

    printf("%7d  ", first_pid(connection));
    print_cell(COLOUR_BOLD, PROCESS_WIDTH, process);
    printf(" %-*s  %-*s  ", width, endpoint_format(&connection->tcp.local, local), width,
           is_listener(connection) ? "listening" : endpoint_format(&connection->tcp.peer, peer));
    print_cell(connection->upgraded ? COLOUR_GREEN : COLOUR_YELLOW, 0, state_of(connection));
    printf("  %-9s  %-*s  ", mode_of(connection) ? mode_of(connection) : "-", detail_width,
           detail_of(connection));
    print_encryption(connection);
    putchar('\n');
}

static void print_for_people(const GPtrArray *connections)
{
    size_t width = strlen("listening");
    size_t detail_width = strlen("DETAIL");

    for (guint i = 0; i < connections->len; i++) {
        const struct connection *connection = connections->pdata[i];
        char text[ENDPOINT_TEXT_SIZE];

        width = MAX(width, strlen(endpoint_format(&connection->tcp.local, text)));
        width = MAX(width, strlen(endpoint_format(&connection->tcp.peer, text)));
        detail_width = MAX(detail_width, strlen(detail_of(connection)));
    }
    printf("%s%7s  %-*s %-*s  %-*s  %-8s  %-9s  %-*s  ENCRYPTION%s\n", colour(COLOUR_BOLD), "PID",
           PROCESS_WIDTH, "PROCESS", (int)width, "LOCAL", (int)width, "PEER", "STATE", "MODE",
           (int)detail_width, "DETAIL", colour(COLOUR_PLAIN));
    for (guint i = 0; i < connections->len; i++)
        print_row(connections->pdata[i], (int)width, (int)detail_width);
}

/* Inodes follow age only roughly: each processor has a batch of them. */
static int by_process(const void *a, const void *b)
{
    const struct connection *first = *(const struct connection *const *)a;
    const struct connection *second = *(const struct connection *const *)b;

    if (first_pid(first) != first_pid(second))
        return first_pid(first) - first_pid(second);
    if (is_listener(first) != is_listener(second))
        return is_listener(first) ? -1 : 1;
    return (first->tcp.inode > second->tcp.inode) - (first->tcp.inode < second->tcp.inode);
}

static int run(int argc, char **argv)
{
    gboolean all = FALSE;
    const GOptionEntry options[] = {
        {"all", 'a', 0, G_OPTION_ARG_NONE, &all, "Show listeners too", NULL},
        {0},
    };

    cli_parse(&verb_connections, options, &argc, &argv);
    if (argc > 1)
        return cli_usage_error(&verb_connections, "unexpected argument '%s'", argv[1]);

    g_autoptr(GPtrArray) connections = wrapped_sockets_find();

    if (!connections)
        return cli_fail(STATUS_FAILED, "cannot list sockets, which takes /proc and tcp_diag: %s",
                        g_strerror(errno));
    for (guint i = connections->len; i > 0 && !all; i--) {
        if (is_listener(connections->pdata[i - 1]))
            g_ptr_array_remove_index_fast(connections, i - 1);
    }
    g_ptr_array_sort(connections, by_process);
    (cli_options.json ? print_for_scripts : print_for_people)(connections);
    return STATUS_OK;
}

const struct verb verb_connections = {
    .name = "connections",
    .summary = "List wrapped programs' connections, and whether each is encrypted",
    .details = "It shows this network namespace, and needs no daemon. Root sees every process,\n"
               "and others see their own.\n"
               "\n"
               "Examples:\n"
               "  sudo inspace connections --all\n"
               "  inspace connections --json | jq '.[] | select(.encrypted | not)'",
    .run = run,
};
