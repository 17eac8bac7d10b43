#include "common/server_list.h"

#include "common/columns.h"
#include "common/text.h"
#include "wrap/settings.h"

#include <arpa/inet.h>

static const char *const state_names[] = {
    [HINT_NONE] = "unknown",    [HINT_UPGRADED] = "upgraded", [HINT_LEGACY] = "legacy",
    [HINT_BLOCKED] = "blocked", [HINT_UNSAFE] = "unsafe",
};

const char *state_name(enum hint state)
{
    return state_names[state < G_N_ELEMENTS(state_names) ? state : HINT_NONE];
}

enum hint state_from_name(const char *name)
{
    for (enum hint state = HINT_UPGRADED; state <= HINT_UNSAFE; state++) {
        if (g_ascii_strcasecmp(name, state_names[state]) == 0)
            return state;
    }
    return HINT_NONE;
}

char *server_split(const char *text, uint16_t *port, GError **error)
{
    bool bracketed = text[0] == '[';
    const char *host = text + bracketed;
    size_t size = strcspn(host, bracketed ? "]" : ":/");
    const char *colon = host + size + (bracketed && host[size] == ']');
    guint64 number;

    if (size == 0 || *colon != ':' || strpbrk(colon + 1, ":/")) {
        text_refuse(error, text, "is not HOST:PORT, such as 192.0.2.1:80 or [2001:db8::1]:80");
        return NULL;
    }
    if (!g_ascii_string_to_unsigned(colon + 1, 10, 1, UINT16_MAX, &number, NULL)) {
        text_refuse(error, text, "does not end in a port from 1 to 65535");
        return NULL;
    }
    *port = (uint16_t)number;
    return g_strndup(host, size);
}

bool server_from_address(struct endpoint *out, const char *host, uint16_t port)
{
    struct in_addr v4;

    if (inet_pton(AF_INET, host, &v4) == 1) {
        *out = endpoint_v4(&v4, port);
        return true;
    }
    out->port = port;
    return inet_pton(AF_INET6, host, out->address) == 1;
}

int server_list_compare(const void *a, const void *b)
{
    const struct endpoint *first = &((const struct admin_entry *)a)->server;
    const struct endpoint *second = &((const struct admin_entry *)b)->server;
    int order = memcmp(first->address, second->address, sizeof first->address);

    return order != 0 ? order : first->port - second->port;
}

struct listed {
    struct admin_entry entry;
    unsigned line;
};

/* Spreadsheets separate fields with commas, semicolons or tabs, and may quote them. */
static char *next_field(char **rest)
{
    for (char *field; (field = strsep(rest, " \t,;\"'"));) {
        if (*field)
            return field;
    }
    return NULL;
}

static bool parse_server(struct endpoint *out, const char *field, GError **error)
{
    uint16_t port;
    g_autofree char *host = server_split(field, &port, error);

    return host && (server_from_address(out, host, port) ||
                    text_refuse(error, host, "is not a numeric IPv4 or IPv6 address"));
}

static bool is_tenure(const char *field)
{
    return g_ascii_strcasecmp(field, "pinned") == 0 || g_ascii_strcasecmp(field, "learned") == 0;
}

static bool parse_entry(GArray *lines, char *line, unsigned number, GError **error)
{
    struct listed listed = {.entry = {.state = HINT_UPGRADED, .pinned = true}, .line = number};
    const char *field = next_field(&line);

    if (!field)
        return true;
    if (!parse_server(&listed.entry.server, field, error))
        return false;
    field = next_field(&line);
    if (field && !is_tenure(field)) {
        listed.entry.state = state_from_name(field);
        if (listed.entry.state == HINT_NONE)
            return text_refuse(error, field, "is not a state; use " STATE_CHOICES);
        field = next_field(&line);
    }
    if (field && is_tenure(field)) {
        listed.entry.pinned = g_ascii_strcasecmp(field, "pinned") == 0;
        field = next_field(&line);
    }
    if (field)
        return text_refuse(error, field,
                           "is unexpected; a line is ADDRESS:PORT [STATE] [pinned|learned]");
    g_array_append_val(lines, listed);
    return true;
}

enum column {
    COLUMN_OTHER,
    COLUMN_ADDRESS,
    COLUMN_PORT,
    COLUMN_STATE,
    COLUMN_PINNED,
    COLUMN_KINDS,
};

enum {
    TITLE_LINES_MAX = 8,
};

struct reading {
    GArray *lines;
    char separator;
    GByteArray *columns; /* of enum column, once there has been a header row */

    /* Lines that are no entries are a title if a header row follows, and else the first is wrong.
     */
    unsigned title_lines;
    GError *title_error;
    const char *name;
};

static enum column column_named(const char *heading)
{
    static const char *const patterns[COLUMN_KINDS] = {
        [COLUMN_ADDRESS] = "^((ip|address|addr|server|host|endpoint|peer)[ _-]?)+([:/ _-]port)?$",
        [COLUMN_PORT] = "^((tcp|server)[ _-]?)?port$",
        [COLUMN_STATE] = "^(state|status)$",
        [COLUMN_PINNED] = "^(pin|pinned)\\??$",
    };

    for (enum column column = COLUMN_ADDRESS; column < COLUMN_KINDS; column++)
        if (g_regex_match_simple(patterns[column], heading, G_REGEX_CASELESS, 0))
            return column;
    return COLUMN_OTHER;
}

static bool take_header(struct reading *reading, const char *line)
{
    char separator = columns_separator(line);
    g_auto(GStrv) headings = columns_split(line, separator);
    g_autoptr(GByteArray) columns = g_byte_array_new();

    for (char **heading = headings; *heading && columns->len < COLUMNS_MAX; heading++)
        g_byte_array_append(columns, &(guint8){column_named(*heading)}, 1);
    if (columns->len == 0 || !memchr(columns->data, COLUMN_ADDRESS, columns->len))
        return false;
    g_clear_pointer(&reading->columns, g_byte_array_unref);
    g_clear_error(&reading->title_error);
    reading->columns = g_steal_pointer(&columns);
    reading->separator = separator;
    return true;
}

/* A row under a header, as the line that says the same. Columns of remarks are left out. */
static char *row_as_line(const struct reading *reading, const char *row)
{
    g_auto(GStrv) cells = columns_split(row, reading->separator);
    const char *of[COLUMN_KINDS] = {"", "", "", "", ""};

    for (guint i = 0; cells[i]; i++) {
        enum column column = i < reading->columns->len ? reading->columns->data[i] : COLUMN_OTHER;

        if (column == COLUMN_OTHER && state_from_name(cells[i]) && !*of[COLUMN_STATE])
            column = COLUMN_STATE;
        if (column == COLUMN_OTHER && is_tenure(cells[i]) && !*of[COLUMN_PINNED])
            column = COLUMN_PINNED;
        /* Of a name and an address side by side, the address. */
        if (column == COLUMN_ADDRESS && *of[column] &&
            strspn(cells[i], "0123456789abcdefABCDEF.:[]") < strlen(cells[i]))
            continue;
        if (*cells[i])
            of[column] = cells[i];
    }

    const char *address = of[COLUMN_ADDRESS];
    bool has_port = *of[COLUMN_PORT];
    bool needs_brackets = has_port && strchr(address, ':') && *address != '[';
    enum answer pinned = *of[COLUMN_PINNED] ? settings_answer(of[COLUMN_PINNED]) : ANSWER_UNCLEAR;

    if (!*address)
        return g_strdup(row);
    if (pinned != ANSWER_UNCLEAR)
        of[COLUMN_PINNED] = pinned == ANSWER_YES ? "pinned" : "learned";
    return g_strconcat(needs_brackets ? "[" : "", address, needs_brackets ? "]" : "",
                       has_port ? ":" : "", of[COLUMN_PORT], " ", of[COLUMN_STATE], " ",
                       of[COLUMN_PINNED], NULL);
}

static bool parse_line(void *context, char *line, unsigned number, GError **error)
{
    struct reading *reading = context;
    bool in_heading = reading->lines->len == 0 && reading->title_lines < TITLE_LINES_MAX;

    if (in_heading && take_header(reading, line)) {
        reading->title_lines++;
        return true;
    }

    g_autofree char *rewritten = reading->columns ? row_as_line(reading, line) : NULL;
    g_autoptr(GError) failure = NULL;

    if (parse_entry(reading->lines, rewritten ? rewritten : line, number, &failure))
        return true;
    if (!in_heading) {
        g_propagate_error(error, g_steal_pointer(&failure));
        return false;
    }
    reading->title_lines++;
    if (!reading->title_error)
        g_propagate_prefixed_error(&reading->title_error, g_steal_pointer(&failure),
                                   "%s:%u: ", reading->name, number);
    return true;
}

/* The sort is stable, so a repeat follows the line that it repeats. */
static GArray *drop_repeats(const char *name, GArray *lines, GError **error)
{
    g_autoptr(GArray) entries = g_array_new(FALSE, FALSE, sizeof(struct admin_entry));
    const struct listed *first = NULL;

    g_array_sort(lines, server_list_compare);
    for (guint i = 0; i < lines->len; i++) {
        const struct listed *listed = &g_array_index(lines, struct listed, i);
        char text[ENDPOINT_TEXT_SIZE];

        if (!first || server_list_compare(first, listed) != 0) {
            first = listed;
            g_array_append_val(entries, listed->entry);
        } else if (first->entry.state != listed->entry.state ||
                   first->entry.pinned != listed->entry.pinned) {
            g_set_error(error, TEXT_ERROR, 0, "%s:%u: '%s' is listed differently on line %u", name,
                        listed->line, endpoint_format(&listed->entry.server, text), first->line);
            return NULL;
        }
    }
    return g_steal_pointer(&entries);
}

GArray *server_list_parse(const char *name, GBytes *contents, GError **error)
{
    g_autofree char *text = text_decode(name, contents, error);
    g_autoptr(GArray) lines = g_array_new(FALSE, FALSE, sizeof(struct listed));
    struct reading reading = {.lines = lines, .name = name};
    g_autoptr(GError) failure = NULL;
    bool parsed = text && text_each_line(name, text, parse_line, &reading, &failure);

    g_clear_pointer(&reading.columns, g_byte_array_unref);
    if (parsed && !reading.title_error)
        return drop_repeats(name, lines, error);
    if (text)
        g_propagate_error(error,
                          reading.title_error ? reading.title_error : g_steal_pointer(&failure));
    return NULL;
}

char *server_list_format(const GArray *entries)
{
    GString *out = g_string_new("# inspace whitelist: ADDRESS:PORT [STATE] [pinned|learned]\n");

    for (guint i = 0; i < entries->len; i++) {
        const struct admin_entry *entry = &g_array_index(entries, struct admin_entry, i);
        char server[ENDPOINT_TEXT_SIZE];

        g_string_append_printf(out, "%s %s %s\n", endpoint_format(&entry->server, server),
                               state_name(entry->state), entry->pinned ? "pinned" : "learned");
    }
    return g_string_free(out, FALSE);
}
