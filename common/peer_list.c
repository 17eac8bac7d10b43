#include "common/peer_list.h"

#include "common/text.h"

#define SEPARATORS " \t\v\f,"
#define LINE_RULE "a line is NAME KEY [from NET,...] [nat]"

/* The words of `text`, without their quotes. */
static char **split(const char *text)
{
    char **words = g_strsplit_set(text, SEPARATORS "\"'", -1);
    size_t count = 0;

    for (char **word = words; *word; word++) {
        if (**word)
            words[count++] = *word;
        else
            g_free(*word);
    }
    words[count] = NULL;
    return words;
}

static bool refuse(GError **error, const char *cause)
{
    g_set_error_literal(error, TEXT_ERROR, 0, cause);
    return false;
}

bool peer_check_name(const char *name, GError **error)
{
    if (!key_check_not_private(name, error))
        return false;
    if (!peer_name_is_valid(name, strlen(name)))
        return text_refuse(error, name, "is not a name: " PEER_NAME_RULE);
    if (g_ascii_strcasecmp(name, PEER_NAME_SELF) == 0)
        return text_refuse(error, name, "is the name of this host's own key; choose another");
    return true;
}

static bool read_networks(struct peer *peer, const char *from, GError **error)
{
    g_auto(GStrv) words = split(from);

    if (!words[0])
        return refuse(error, "'from' needs a network, such as 192.0.2.0/24");
    if (g_strv_length(words) > PEER_NETWORKS_MAX)
        return refuse(error, "a key may have at most 64 networks");
    peer->from = g_strjoinv(",", words);
    peer->networks = g_array_new(FALSE, FALSE, sizeof(struct network));
    for (char **word = words; *word; word++) {
        struct network network;
        const char *problem = network_parse(&network, *word, strlen(*word));

        if (!problem && (network.any_address || network.base.port != 0))
            problem = "it has a port";
        if (problem)
            return text_refuse(error, *word, "is not a network: %s", problem);
        g_array_append_val(peer->networks, network);
    }
    return true;
}

struct peer *peer_new(const char *name, const uint8_t key[DH_SIZE], const char *from, bool nat,
                      GError **error)
{
    g_autoptr(Peer) peer = g_new0(struct peer, 1);

    if (!peer_check_name(name, error) || !key_check(key, error) ||
        (from && !read_networks(peer, from, error)))
        return NULL;
    g_strlcpy(peer->name, name, sizeof peer->name);
    memcpy(peer->key, key, DH_SIZE);
    peer->nat = nat;
    return g_steal_pointer(&peer);
}

void peer_free(struct peer *peer)
{
    if (peer->networks)
        g_array_unref(peer->networks);
    g_free(peer->from);
    g_free(peer);
}

bool peer_may_be_at(const struct peer *peer, const struct endpoint *address)
{
    for (guint i = 0; peer->networks && i < peer->networks->len; i++) {
        if (network_contains(&g_array_index(peer->networks, struct network, i), address))
            return true;
    }
    return !peer->networks;
}

bool peer_equal(const struct peer *a, const struct peer *b)
{
    return g_ascii_strcasecmp(a->name, b->name) == 0 && memcmp(a->key, b->key, DH_SIZE) == 0 &&
           a->nat == b->nat && g_strcmp0(a->from, b->from) == 0;
}

char *peer_format(const struct peer *peer)
{
    char key[KEY_TEXT_SIZE];

    return g_strdup_printf("%s %s%s%s%s", peer->name, key_format(peer->key, key),
                           peer->from ? " from " : "", peer->from ? peer->from : "",
                           peer->nat ? " nat" : "");
}

/* Options may be spelled as on the command line too: --from=NET and --nat. */
static struct peer *read_options(const char *name, const uint8_t key[DH_SIZE], char **words,
                                 GError **error)
{
    g_autoptr(GString) from = NULL;
    bool nat = false;

    for (; *words; words++) {
        const char *word = *words + (g_str_has_prefix(*words, "--") ? 2 : 0);

        if (g_ascii_strcasecmp(word, "nat") == 0) {
            nat = true;
        } else if (g_ascii_strcasecmp(word, "from") == 0 ||
                   g_ascii_strncasecmp(word, "from=", strlen("from=")) == 0) {
            from = from ? from : g_string_new(NULL);
            g_string_append_printf(from, ",%s", word + MIN(strlen(word), strlen("from=")));
        } else if (from) {
            g_string_append_printf(from, ",%s", *words);
        } else {
            text_refuse(error, *words, "is not an option: " LINE_RULE);
            return NULL;
        }
    }
    return peer_new(name, key, from ? from->str : NULL, nat, error);
}

static bool is_version(char **words)
{
    return g_ascii_strcasecmp(words[0], "version") == 0 && strlen(words[1]) < KEY_TEXT_SIZE / 2;
}

static bool read_version(char **words, GError **error)
{
    if (!g_ascii_string_to_unsigned(words[1], 10, PEER_LIST_VERSION, PEER_LIST_VERSION, NULL, NULL))
        return text_refuse(error, words[1], "is not a version that this inspace reads; it reads %d",
                           PEER_LIST_VERSION);
    return !words[2] || text_refuse(error, words[2], "is unexpected after the version");
}

static bool read_line(void *context, char *line, unsigned number, GError **error)
{
    struct peer_list *list = context;
    g_auto(GStrv) words = split(line);
    uint8_t key[DH_SIZE];

    if (!key_check_not_private(line, error))
        return false;
    if (!words[0] || !words[1])
        return refuse(error, LINE_RULE);
    if (is_version(words))
        return read_version(words, error);

    struct peer *peer =
        key_parse(words[1], key, error) ? read_options(words[0], key, words + 2, error) : NULL;

    if (!peer)
        return false;
    peer->line = number;
    g_ptr_array_add(list->peers, peer);

    const struct peer *earlier = peer_list_find(list, key);

    if (!earlier)
        g_hash_table_insert(list->by_key, peer->key, peer);
    else if (!peer_equal(earlier, peer))
        return text_refuse(error, peer->name,
                           "has the key of line %u, with another name or options", earlier->line);
    return true;
}

static guint hash_key(const void *key)
{
    guint hash = 0;

    for (size_t i = 0; i < DH_SIZE; i++)
        hash = hash * 33 + ((const uint8_t *)key)[i];
    return hash;
}

static gboolean keys_are_equal(const void *a, const void *b)
{
    return memcmp(a, b, DH_SIZE) == 0;
}

static void free_item(void *peer)
{
    peer_free(peer);
}

struct peer_list *peer_list_parse(const char *name, GBytes *contents, GError **error)
{
    g_autofree char *text = text_decode(name, contents, error);
    g_autoptr(PeerList) list = g_new(struct peer_list, 1);

    list->peers = g_ptr_array_new_with_free_func(free_item);
    list->by_key = g_hash_table_new(hash_key, keys_are_equal);
    if (!text || !text_each_line(name, text, read_line, list, error))
        return NULL;
    return g_steal_pointer(&list);
}

void peer_list_free(struct peer_list *list)
{
    g_hash_table_unref(list->by_key);
    g_ptr_array_unref(list->peers);
    g_free(list);
}

const struct peer *peer_list_find(const struct peer_list *list, const uint8_t key[DH_SIZE])
{
    return g_hash_table_lookup(list->by_key, key);
}
