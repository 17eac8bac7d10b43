#include "cli/admin.h"
#include "cli/cli.h"
#include "cli/output.h"
#include "common/key_text.h"

#include <stdio.h>

static int print_key(void *context G_GNUC_UNUSED, const struct admin_message *reply)
{
    char key[KEY_TEXT_SIZE];

    if (reply->header.type != ADMIN_PUBLIC_KEY)
        return STATUS_OK;
    key_format(reply->body, key);
    if (cli_options.json) {
        g_autoptr(JsonBuilder) builder = json_builder_begin_object(json_builder_new());

        put_string(builder, "key", key);
        print_json(json_builder_end_object(builder));
    } else {
        puts(key);
    }
    return STATUS_OK;
}

static int run(int argc, char **argv)
{
    cli_parse(&verb_key, NULL, &argc, &argv);
    if (argc > 1)
        return cli_usage_error(&verb_key, "unexpected argument '%s'", argv[1]);
    return admin_ask(ADMIN_KEY, NULL, print_key, NULL);
}

const struct verb verb_key = {
    .name = "key",
    .arguments = "",
    .summary = "Print this host's public key",
    .details = "The daemon makes the key when it first starts, and keeps the private half.\n"
               "\n"
               "Example:\n"
               "  sudo inspace peers add db \"$(ssh db inspace key)\"",
    .run = run,
};
