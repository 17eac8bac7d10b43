/* Peer lists: an edit to one that is accepted does just what it says. Also lists of names. */
#include "common/peer_file.h"
#include "tests/fuzz/fuzzer.h"

static void check_edit(GBytes *contents, const struct peer_list *before,
                       const struct peer_edit *edit)
{
    unsigned changed;
    g_autoptr(GBytes) edited = peer_file_apply("f", contents, edit, &changed, NULL);
    g_autoptr(PeerList) after = peer_list_parse("f", edited, NULL);

    g_assert(after);
    g_assert_cmpuint(g_hash_table_size(after->by_key), ==,
                     g_hash_table_size(before->by_key) + (edit->add ? changed : -changed));
    for (guint i = 0; i < after->peers->len; i++) {
        const struct peer *peer = after->peers->pdata[i];
        const struct peer *old = peer_list_find(before, peer->key);

        g_assert(old ? peer_equal(old, peer) : edit->add && peer_equal(edit->add, peer));
        g_assert(edit->add || g_ascii_strcasecmp(peer->name, edit->name) != 0);
    }
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    static const uint8_t key[DH_SIZE] = {9, 8, 7};
    g_autofree char *names = g_strndup((const char *)data, size);
    g_autoptr(GBytes) contents = g_bytes_new(data, size);
    g_autoptr(GError) error = NULL;
    g_autoptr(PeerList) list = peer_list_parse("f", contents, &error);
    g_autoptr(Peer) peer = peer_new("new", key, "::1", true, NULL);

    if (names && peer_names_match(names, "db", "app") == PEER_NAMES_MATCH)
        g_assert(strcasestr(names, "db"));
    if (!list) {
        g_assert(g_utf8_validate(error->message, -1, NULL) && !strpbrk(error->message, "\n\033"));
        return 0;
    }
    if (!peer_list_find(list, key))
        check_edit(contents, list, &(struct peer_edit){.add = peer});
    check_edit(contents, list, &(struct peer_edit){.name = "db"});
    return 0;
}
