#include "tests/unit/crypto/example.h"

#include <json-glib/json-glib.h>

struct bytes example(const char *path)
{
    static JsonParser *parser;
    static GHashTable *found;

    if (!parser) {
        parser = json_parser_new();
        found = g_hash_table_new(g_str_hash, g_str_equal);
        g_assert_true(json_parser_load_from_file(parser, EXAMPLE_FILE, NULL));
    }

    GByteArray *octets = g_hash_table_lookup(found, path);

    if (!octets) {
        g_autofree char *query = g_strconcat("$.", path, NULL);
        g_autoptr(JsonNode) matches = json_path_query(query, json_parser_get_root(parser), NULL);
        const char *text = json_array_get_string_element(json_node_get_array(matches), 0);

        for (octets = g_byte_array_new(); *text; text += 2) {
            uint8_t octet = g_ascii_xdigit_value(text[0]) * 16 + g_ascii_xdigit_value(text[1]);

            g_byte_array_append(octets, &octet, 1);
        }
        g_hash_table_insert(found, g_strdup(path), octets);
    }
    return (struct bytes){octets->data, octets->len};
}
