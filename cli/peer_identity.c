#include "cli/peer_identity.h"

#include "common/key_text.h"
#include "common/text.h"

void put_peer_identity(JsonBuilder *builder, const struct peer_identity *peer)
{
    char key[KEY_TEXT_SIZE];

    put_bool(builder, "post_quantum", peer && peer->post_quantum);
    put_string(builder, "key", peer ? key_format(peer->key, key) : NULL);
    put_string(builder, "name", peer && *peer->name ? peer->name : NULL);
    put_string(builder, "user", peer && *peer->user ? peer->user : NULL);
}

const char *peer_protection(const struct peer_identity *peer)
{
    return peer->post_quantum ? "encrypted, post-quantum" : "encrypted";
}

/* The user comes last, and in quotes if it could be taken for more than one word. */
char *peer_describe(const struct peer_identity *peer)
{
    char key[KEY_TEXT_SIZE];
    g_autoptr(GString) text = g_string_new("key ");

    g_string_append(text, key_format(peer->key, key));
    if (*peer->name)
        g_string_append_printf(text, ", name %s", peer->name);
    if (*peer->user) {
        bool is_word = g_regex_match_simple("^[A-Za-z0-9._$-]+$", peer->user, G_REGEX_RAW, 0);
        g_autofree char *user = is_word ? g_strdup(peer->user) : g_shell_quote(peer->user);

        g_string_append_printf(text, ", user %s", user);
    }
    return text_printable(text->str);
}
