#include "proto/server/opening.h"

/* §2.3.1.1: only an Inner Fast Open option counts. */
static void find_fast_open(struct syn_u *syn, struct bytes list)
{
    struct tcp_option option;

    while (option_next(&list, &option)) {
        if (option.kind == OPTION_FAST_OPEN) {
            syn->fast_open = true;
            syn->fast_open_cookie = option.data;
        }
    }
}

static enum opening read_syn_data(const struct segment *segment, struct syn_u *syn)
{
    enum syn_data_verdict verdict = syn_data_decode(segment->data, &syn->data);

    if (verdict != SYN_DATA_UPGRADED)
        return verdict == SYN_DATA_OVERRUN ? OPENING_OVERRUN : OPENING_ORDINARY;
    syn->offer = offer_read(segment->options, &syn->data);
    syn->switch_message = mode_switch_find(syn->data.prefix, syn->data.suffix);
    find_fast_open(syn, syn->data.prefix);
    find_fast_open(syn, syn->data.suffix);
    return OPENING_SYN_U;
}

enum opening opening_classify(const struct segment *segment, struct syn_u *syn)
{
    unsigned control = segment->flags & SEGMENT_CONTROL;

    if (control != SEGMENT_SYN)
        return control == SEGMENT_ACK && segment->data.size > 0 ? OPENING_ECHO : OPENING_ORDINARY;

    *syn = (struct syn_u){.segment = segment, .offer = offer_read(segment->options, NULL)};
    if (syn->offer.inspace_o)
        return OPENING_SYN_O;
    if (!syn->offer.inspace_u)
        return read_syn_data(segment, syn);
    syn->data = (struct syn_data){.layout = INSPACE_LAYOUT_HEAD, .payload = segment->data};
    return OPENING_SYN_U;
}
