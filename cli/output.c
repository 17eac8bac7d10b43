#include "cli/output.h"

#include <stdio.h>
#include <unistd.h>

static bool wants_colour(void)
{
    const char *refusal = g_getenv("NO_COLOR");

    return isatty(STDOUT_FILENO) && !(refusal && *refusal) &&
           g_strcmp0(g_getenv("TERM"), "dumb") != 0;
}

const char *colour(enum colour which)
{
    static const char *const sequences[] = {
        [COLOUR_PLAIN] = "\033[0m", [COLOUR_BOLD] = "\033[1m",   [COLOUR_DIM] = "\033[2m",
        [COLOUR_RED] = "\033[31m",  [COLOUR_GREEN] = "\033[32m", [COLOUR_YELLOW] = "\033[33m",
    };
    static int wanted = -1;

    if (wanted < 0)
        wanted = wants_colour();
    return wanted ? sequences[which] : "";
}

void print_cell(enum colour which, int width, const char *text)
{
    int padding = MAX(0, width - (int)g_utf8_strlen(text, -1));

    printf("%s%s%s%*s", colour(which), text, colour(COLOUR_PLAIN), padding, "");
}

void put_string(JsonBuilder *builder, const char *name, const char *value)
{
    g_autofree char *valid = value ? g_utf8_make_valid(value, -1) : NULL;

    json_builder_set_member_name(builder, name);
    if (valid)
        json_builder_add_string_value(builder, valid);
    else
        json_builder_add_null_value(builder);
}

void put_int(JsonBuilder *builder, const char *name, gint64 value)
{
    json_builder_set_member_name(builder, name);
    json_builder_add_int_value(builder, value);
}

void put_bool(JsonBuilder *builder, const char *name, bool value)
{
    json_builder_set_member_name(builder, name);
    json_builder_add_boolean_value(builder, value);
}

void print_json(JsonBuilder *builder)
{
    g_autoptr(JsonNode) root = json_builder_get_root(builder);
    g_autofree char *text = json_to_string(root, FALSE);

    puts(text);
    json_builder_reset(builder);
}

char *format_duration(gint64 seconds, char out[TIME_TEXT_SIZE])
{
    int whole = (int)CLAMP(seconds, 0, G_MAXINT);
    int minutes = whole / 60;
    int hours = minutes / 60;

    if (hours >= 24)
        g_snprintf(out, TIME_TEXT_SIZE, "%dd%02dh", hours / 24, hours % 24);
    else if (hours > 0)
        g_snprintf(out, TIME_TEXT_SIZE, "%dh%02dm", hours, minutes % 60);
    else if (minutes > 0)
        g_snprintf(out, TIME_TEXT_SIZE, "%dm%02ds", minutes, whole % 60);
    else
        g_snprintf(out, TIME_TEXT_SIZE, "%ds", whole);
    return out;
}

char *format_microseconds(guint32 microseconds, char out[TIME_TEXT_SIZE])
{
    g_snprintf(out, TIME_TEXT_SIZE, "%u.%03u ms", microseconds / 1000, microseconds % 1000);
    return out;
}
