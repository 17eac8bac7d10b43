#include "proto/mode_switch.h"

enum {
    FLAG_REQUEST = 0x01,
    FLAG_INNER_SPACE = 0x02,
};

enum switch_message mode_switch_decode(const struct tcp_option *option)
{
    if (!option_is_experiment(option, EXID_MODE_SWITCH) || option->data.size < 3)
        return SWITCH_NONE;

    uint8_t flags = option->data.data[2];
    if (flags & FLAG_INNER_SPACE)
        return SWITCH_REFUSE;
    return flags & FLAG_REQUEST ? SWITCH_REQUEST : SWITCH_CONFIRM;
}

enum switch_message mode_switch_find(struct bytes prefix, struct bytes suffix)
{
    enum switch_message last = SWITCH_NONE;
    struct tcp_option option;
    struct bytes lists[] = {prefix, suffix};

    for (size_t i = 0; i < 2; i++)
        while (last != SWITCH_CONFIRM && option_next(&lists[i], &option))
            if (mode_switch_decode(&option) != SWITCH_NONE)
                last = mode_switch_decode(&option);
    return last;
}

uint8_t *mode_switch_put(uint8_t *out, enum switch_message message)
{
    static const uint8_t flags[] = {
        [SWITCH_REQUEST] = FLAG_REQUEST,
        [SWITCH_CONFIRM] = 0,
        [SWITCH_REFUSE] = FLAG_INNER_SPACE,
    };
    uint8_t data[] = {EXID_MODE_SWITCH >> 8, EXID_MODE_SWITCH & 0xFF, flags[message]};

    return option_put(out, OPTION_EXPERIMENT, (struct bytes){data, sizeof data});
}

void mode_switch_received(struct mode_switch *state, enum switch_message message)
{
    /* One answer serves any number of requests, so the count cannot wrap to "answered". */
    if (message == SWITCH_REQUEST)
        state->requests_received = state->requests_answered + 1;
    else if (message == SWITCH_CONFIRM)
        state->confirm_received = true;
}

enum switch_message mode_switch_due(const struct mode_switch *state)
{
    if (state->confirm_sent)
        return SWITCH_NONE;
    if (state->confirm_received && (state->request_sent || !state->keep_framed))
        return SWITCH_CONFIRM;
    if (state->requests_received != state->requests_answered)
        return state->keep_framed && !state->wanted ? SWITCH_REFUSE : SWITCH_CONFIRM;
    return state->wanted && !state->request_sent ? SWITCH_REQUEST : SWITCH_NONE;
}

void mode_switch_sent(struct mode_switch *state, enum switch_message message)
{
    if (message == SWITCH_REQUEST)
        state->request_sent = true;
    else if (message == SWITCH_CONFIRM)
        state->confirm_sent = true;
    else if (message == SWITCH_REFUSE)
        state->requests_answered = state->requests_received;
}
