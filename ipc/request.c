#include "ipc/request.h"

#include "proto/option.h"

#include <inspace.h>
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

enum reason request_decode(struct bytes message, struct request *out)
{
    if (!take_head(&message, &out->head, sizeof out->head) || !in_range(&out->head) ||
        message.size != (size_t)out->head.prefix_size + out->head.suffix_size)
        return REASON_DAEMON_VERSION;

    out->prefix = bytes_take(&message, out->head.prefix_size);
    out->suffix = message;
    if (options_check_inner(out->prefix) || options_check_inner(out->suffix))
        return REASON_BAD_SETTING;
    return REASON_NONE;
}

bool control_message_decode(struct bytes message, struct control_message *head, struct bytes *rest)
{
    *rest = message;
    return take_head(rest, head, sizeof *head);
}
