#include "proto/offer.h"
#include "proto/option.h"

#include <stdarg.h>
#include <stdio.h>
#include <string.h>

__attribute__((format(printf, 2, 3))) static void append(char *text, const char *format, ...)
{
    size_t used = strlen(text);
    va_list arguments;

    va_start(arguments, format);
    vsnprintf(text + used, SEGMENT_TEXT_SIZE - used, format, arguments);
    va_end(arguments);
}

static const char *name_of(const struct segment *segment, bool upgraded)
{
    struct offer offer = offer_read(segment->options, NULL);

    if (segment->flags & SEGMENT_RST)
        return "RST";
    if (!(segment->flags & SEGMENT_SYN))
        return segment->flags & SEGMENT_FIN ? "FIN" : "ACK";
    if (segment->flags & SEGMENT_ACK)
        return upgraded ? "SYN/ACK-U" : "SYN/ACK";
    if (offer.inspace_o)
        return "SYN-O";
    if (offer.inspace_u)
        return "Alternative SYN-U";
    return upgraded ? "SYN-U" : "SYN";
}

static void append_option(char *text, const struct tcp_option *option)
{
    const struct bytes *data = &option->data;

    if (option->kind == OPTION_MSS && data->size == 2)
        append(text, "mss %u", load16(data->data));
    else if (option->kind == OPTION_WINDOW_SCALE && data->size == 1)
        append(text, "wscale %u", data->data[0]);
    else if (option->kind == OPTION_SACK_OK)
        append(text, "sack-ok");
    else if (option->kind == OPTION_TIMESTAMPS && data->size == 8)
        append(text, "ts %u %u", load32(data->data), load32(data->data + 4));
    else if (option->kind == OPTION_EXPERIMENT && data->size >= 2)
        append(text, "%u.%04x", option->kind, load16(data->data));
    else
        append(text, "%u", option->kind);
}

static void append_options(char *text, struct bytes list)
{
    struct tcp_option option;
    size_t count = 0;

    while (option_next(&list, &option)) {
        append(text, count++ ? "," : " <");
        append_option(text, &option);
    }
    if (count > 0)
        append(text, ">");
}

static void append_size(char *text, const char *name, struct bytes part)
{
    if (part.size > 0)
        append(text, " %s %zu", name, part.size);
}

char *segment_format(const struct segment *segment, char out[SEGMENT_TEXT_SIZE])
{
    char source[ENDPOINT_TEXT_SIZE];
    char destination[ENDPOINT_TEXT_SIZE];
    struct syn_data syn;
    bool upgraded =
        (segment->flags & SEGMENT_SYN) && syn_data_decode(segment->data, &syn) == SYN_DATA_UPGRADED;

    out[0] = '\0';
    append(out, "%s > %s %s seq %u", endpoint_format(&segment->source, source),
           endpoint_format(&segment->destination, destination), name_of(segment, upgraded),
           segment->seq);
    if (segment->flags & SEGMENT_ACK)
        append(out, " ack %u", segment->ack);
    if (!(segment->flags & SEGMENT_RST))
        append(out, " win %u", segment->window);
    append_options(out, segment->options);
    if (!upgraded) {
        append_size(out, "data", segment->data);
        return out;
    }
    if (syn.layout == INSPACE_LAYOUT_TAIL)
        append(out, " tail");
    append_size(out, "prefix", syn.prefix);
    append_size(out, "suffix", syn.suffix);
    append_size(out, "payload", syn.payload);
    return out;
}
