#include "daemon/whitelist/whitelist.h"

#include "daemon/whitelist/edit.h"
#include "daemon/whitelist/update.h"

struct whitelist *whitelist_open(uv_loop_t *loop, const struct config *config,
                                 const char *state_dir, const char *socket_path)
{
    struct whitelist *whitelist = g_new0(struct whitelist, 1);

    whitelist->config = config;
    whitelist->setbacks = setbacks_new(config);
    table_init(&whitelist->table);
    publisher_open(&whitelist->publisher, socket_path);
    whitelist->store = store_open(loop, state_dir, &whitelist->table);
    for (uint32_t slot = 0; slot < table_slots(&whitelist->table); slot++) {
        const struct entry *entry = table_at(&whitelist->table, slot);

        whitelist->pins += entry->state != HINT_NONE && entry->pinned;
    }
    whitelist->editor = editor_new(loop, whitelist);
    editor_review(whitelist->editor);
    return whitelist;
}

static void release(void *context, const char *error G_GNUC_UNUSED)
{
    struct whitelist *whitelist = context;

    setbacks_free(whitelist->setbacks);
    table_clear(&whitelist->table);
    g_free(whitelist);
}

void whitelist_close(struct whitelist *whitelist)
{
    editor_free(whitelist->editor);
    publisher_close(&whitelist->publisher);
    store_close(whitelist->store, release, whitelist);
}

void whitelist_reconfigure(struct whitelist *whitelist)
{
    editor_review(whitelist->editor);
}

struct whitelist_advice whitelist_lookup(struct whitelist *whitelist, const struct endpoint *server)
{
    struct entry *entry = table_find(&whitelist->table, server);

    if (!entry || !entry_is_live(entry, whitelist->config, whitelist_now()))
        return (struct whitelist_advice){.state = HINT_NONE};
    entry->hits += entry->hits < UINT32_MAX;
    table_touch(&whitelist->table, entry);
    store_notice(whitelist->store);

    /* The program would not have asked if the hints still had this. */
    if (entry->state != HINT_UPGRADED)
        whitelist_publish(whitelist, entry);
    return (struct whitelist_advice){entry->state, entry->rtt_us, entry->pinned};
}

void whitelist_learn(struct whitelist *whitelist, const struct endpoint *server, enum hint state,
                     uint32_t rtt_us)
{
    struct entry *entry = table_find(&whitelist->table, server);
    struct entry changed = entry ? *entry : (struct entry){.server = *server};

    /* Each link may have a server at a link-local address. Only `unsafe` errs on the safe side. */
    if (state == HINT_NONE || (endpoint_is_link_local(server) && state != HINT_UNSAFE))
        return;
    entry_learn(&changed, whitelist->config, state, rtt_us, whitelist_now());
    whitelist_put(whitelist, entry, &changed);
}

enum hint whitelist_find_setback(const struct whitelist *whitelist, const struct setback_key *key)
{
    return setbacks_find(whitelist->setbacks, key, whitelist_now());
}

void whitelist_learn_setback(struct whitelist *whitelist, const struct setback_key *key,
                             enum hint state)
{
    setbacks_learn(whitelist->setbacks, key, state, whitelist_now());
}
