#include "daemon/client/syn_u.h"

#include <errno.h>

static struct bytes put_suffix(const struct syn_u *syn_u)
{
    struct bytes own = opening_put_suffix(syn_u->suffix + syn_u->programs_suffix_size,
                                          (struct bytes){0}, &syn_u->own);

    return (struct bytes){syn_u->suffix, syn_u->programs_suffix_size + own.size};
}

static bool has_room_for(const struct client_plan *plan, size_t size)
{
    struct client_plan larger = *plan;

    larger.syn_u.suffix.size += size;
    return client_buffer_size(&larger) > 0;
}

int syn_u_compose(struct syn_u *syn_u, struct client_plan *plan, bool with_kem)
{
    struct syn_data *data = &plan->syn_u;
    size_t own_room = OWN_OPTIONS_MAX + (syn_u->key ? AGREEMENT_OFFER_MAX : 0);
    size_t options_room = data->prefix.size + data->suffix.size + own_room;
    size_t data_room = syn_data_size(data) + options_padded_size(own_room) +
                       (plan->awaits_payload ? FIRST_WRITE_MAX : 0);

    syn_u->storage = g_try_malloc(options_room + size_min(data_room, plan->path_mss));
    if (!syn_u->storage)
        return ENOMEM;
    syn_u->suffix = bytes_put(syn_u->storage, data->prefix);
    syn_u->programs_suffix_size = data->suffix.size;
    bytes_put(syn_u->suffix, data->suffix);
    data->prefix.data = syn_u->storage;
    data->suffix = put_suffix(syn_u);
    plan->buffer = syn_u->storage + options_room;

    /* `try` gives what there would be without it, where the program's options leave no room. */
    if (syn_u->key && (plan->requires_key || has_room_for(plan, AGREEMENT_OFFER_MIN))) {
        syn_u->own.key =
            key_offer_make(syn_u->key, with_kem && has_room_for(plan, AGREEMENT_OFFER_MAX));
        plan->offers_key = syn_u->own.key.size > 0;
        plan->can_shrink = plan->offers_key && key_offer_can_shrink(syn_u->key);
        data->suffix = put_suffix(syn_u);
    }
    if (plan->requires_key && !plan->offers_key)
        return ENOKEY;
    return client_buffer_size(plan) > 0 ? 0 : EMSGSIZE;
}

struct bytes syn_u_revise(struct syn_u *syn_u, const struct bytes *token)
{
    if (token) {
        bytes_put(syn_u->token, *token);
        syn_u->own.retry_token = (struct bytes){syn_u->token, token->size};
    } else {
        syn_u->own.key = key_offer_make(syn_u->key, false);
    }
    return put_suffix(syn_u);
}

void syn_u_clear(struct syn_u *syn_u)
{
    g_clear_pointer(&syn_u->storage, g_free);
}
