#include "ipc/request.h"

#include "proto/option.h"

#include <string.h>

static bool take_head(struct bytes *message, void *head, size_t size)
{
    if (message->size < size)
        return false;
    memcpy(head, bytes_take(message, size).data, size);
    return true;
}

static bool in_range(const struct control_request *head)
{
    return head->type >= REQUEST_CONNECT && head->type <= REQUEST_FORWARD &&
           head->mode <= INSPACE_MODE_OFF && head->handshake <= INSPACE_HANDSHAKE_EXPLICIT &&
           head->prefer <= INSPACE_PREFER_SPACE && head->layout <= INSPACE_LAYOUT_TAIL;
}

static bool networks_are_sound(struct bytes list)
{
    for (; list.size > 0; bytes_take(&list, sizeof(struct network)))
        if (list.data[offsetof(struct network, prefix_bits)] > 128 ||
            list.data[offsetof(struct network, any_address)] > 1)
            return false;
    return true;
}

bool encryption_terms_decode(struct bytes part, struct encryption_terms *out)
{
    struct encryption_request head;

    *out = (struct encryption_terms){0};
    if (part.size == 0)
        return true;
    if (part.size > ENCRYPTION_REQUEST_MAX || !take_head(&part, &head, sizeof head) ||
        head.level == INSPACE_ENCRYPT_OFF || head.level > INSPACE_ENCRYPT_TRUSTED ||
        part.size !=
            (head.only_count + head.except_count) * sizeof(struct network) + head.peers_size)
        return false;
    out->level = head.level;
    out->wants_end = head.wants_end;
    out->only = bytes_take(&part, head.only_count * sizeof(struct network));
    out->except = bytes_take(&part, head.except_count * sizeof(struct network));
    out->peers = part.size > 0 ? (const char *)part.data : NULL;
    return networks_are_sound(out->only) && networks_are_sound(out->except) &&
           (!out->peers || (part.data[part.size - 1] == '\0' && !peer_names_check(out->peers)));
}

static bool list_contains(struct bytes list, const struct endpoint *peer)
{
    struct network network;

    while (take_head(&list, &network, sizeof network))
        if (network_contains(&network, peer))
            return true;
    return false;
}

enum inspace_encrypt encryption_level_for(const struct encryption_terms *terms,
                                          const struct endpoint *peer)
{
    bool exempt = list_contains(terms->except, peer) ||
                  (terms->only.size > 0 && !list_contains(terms->only, peer));

    return exempt && terms->level > INSPACE_ENCRYPT_TRY ? INSPACE_ENCRYPT_TRY : terms->level;
}

enum reason request_decode(struct bytes message, struct request *out)
{
    if (!take_head(&message, &out->head, sizeof out->head) || !in_range(&out->head) ||
        message.size < (size_t)out->head.prefix_size + out->head.suffix_size)
        return REASON_DAEMON_VERSION;

    out->prefix = bytes_take(&message, out->head.prefix_size);
    out->suffix = bytes_take(&message, out->head.suffix_size);
    out->encryption = message;
    if (!encryption_terms_decode(message, &(struct encryption_terms){0}))
        return REASON_DAEMON_VERSION;
    if (options_check_inner(out->prefix) || options_check_inner(out->suffix))
        return REASON_BAD_SETTING;
    return REASON_NONE;
}

bool control_message_decode(struct bytes message, struct control_message *head, struct bytes *rest)
{
    *rest = message;
    return take_head(rest, head, sizeof *head);
}
