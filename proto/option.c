#include "proto/option.h"

enum {
    MPTCP_SUBTYPE_DSS = 2,
    MPTCP_DSS_DATA_ACK = 0x01,
};

bool option_next(struct bytes *list, struct tcp_option *out)
{
    while (list->size > 0 && list->data[0] == OPTION_NOP)
        bytes_take(list, 1);
    if (list->size > 0 && list->data[0] == OPTION_END)
        bytes_take(list, list->size);
    if (list->size < 2 || list->data[1] < 2 || list->data[1] > list->size)
        return false;

    const uint8_t *head = bytes_take(list, 2).data;
    *out = (struct tcp_option){head[0], bytes_take(list, head[1] - 2U)};
    return true;
}

bool options_well_formed(struct bytes list)
{
    struct tcp_option option;

    while (option_next(&list, &option))
        continue;
    return list.size == 0;
}

bool option_is_experiment(const struct tcp_option *option, enum option_exid exid)
{
    return option->kind == OPTION_EXPERIMENT && option->data.size >= 2 &&
           load16(option->data.data) == exid;
}

bool option_is_outer_only(const struct tcp_option *option)
{
    const struct bytes *data = &option->data;

    switch (option->kind) {
    case OPTION_SACK:
    case OPTION_TIMESTAMPS:
    case OPTION_MD5:
    case OPTION_TCP_AO:
        return true;
    case OPTION_MPTCP:
        return data->size >= 2 && data->data[0] >> 4 == MPTCP_SUBTYPE_DSS &&
               (data->data[1] & MPTCP_DSS_DATA_ACK);
    default:
        return false;
    }
}

bool option_is_reserved(const struct tcp_option *option)
{
    return option_is_experiment(option, EXID_MODE_SWITCH) ||
           option_is_experiment(option, EXID_ECHO_COOKIE);
}

const char *options_check_inner(struct bytes list)
{
    struct tcp_option option;

    while (list.size > 0) {
        if (list.data[0] == OPTION_NOP) {
            bytes_take(&list, 1);
            continue;
        }
        /* It would hide whatever the protocol appends. */
        if (list.data[0] == OPTION_END)
            return "kind 0 ends a list, and is not an option";
        if (!option_next(&list, &option))
            return "an option overruns the list";
        if (option_is_outer_only(&option))
            return "SACK, timestamps, MD5, TCP-AO and MPTCP's Data ACK cannot be Inner options";
        if (option_is_reserved(&option))
            return "ModeSwitch and EchoCookie are the protocol's own";
    }
    return NULL;
}

uint8_t *option_put(uint8_t *out, uint8_t kind, struct bytes data)
{
    out[0] = kind;
    out[1] = (uint8_t)(data.size + 2);
    return bytes_put(out + 2, data);
}
