#include "daemon/whitelist/setback.h"

#include <string.h>

enum {
    SETBACKS_MAX = 16384,
};

struct setback {
    struct setback_key key;
    struct entry entry;
};

struct setbacks {
    const struct config *config;
    GTree *all; /* a tree, because users choose the keys */
};

static int compare(gconstpointer a, gconstpointer b, gpointer unused G_GNUC_UNUSED)
{
    return memcmp(a, b, sizeof(struct setback_key));
}

struct setbacks *setbacks_new(const struct config *config)
{
    struct setbacks *setbacks = g_new(struct setbacks, 1);

    *setbacks = (struct setbacks){config, g_tree_new_full(compare, NULL, NULL, g_free)};
    return setbacks;
}

void setbacks_free(struct setbacks *setbacks)
{
    g_tree_unref(setbacks->all);
    g_free(setbacks);
}

void setbacks_clear(struct setbacks *setbacks)
{
    g_tree_remove_all(setbacks->all);
}

enum hint setbacks_find(const struct setbacks *setbacks, const struct setback_key *key,
                        uint32_t now)
{
    const struct setback *found = g_tree_lookup(setbacks->all, key);

    return found && entry_is_live(&found->entry, setbacks->config, now) ? found->entry.state
                                                                        : HINT_NONE;
}

void setbacks_learn(struct setbacks *setbacks, const struct setback_key *key, enum hint state,
                    uint32_t now)
{
    if (state == HINT_UPGRADED) {
        g_tree_remove(setbacks->all, key);
        return;
    }

    struct setback *setback = g_tree_lookup(setbacks->all, key);
    if (!setback) {
        /* Forgetting one costs no more than a SYN-U. */
        if (g_tree_nnodes(setbacks->all) == SETBACKS_MAX)
            setbacks_clear(setbacks);
        setback = g_new0(struct setback, 1);
        setback->key = *key;
        g_tree_insert(setbacks->all, &setback->key, setback);
    }
    entry_learn(&setback->entry, setbacks->config, state, 0, now);
}
