#include "cli/entries.h"

#include "cli/cli.h"
#include "common/server_list.h"

#include <stdio.h>
#include <time.h>

enum colour state_colour(enum hint state)
{
    switch (state) {
    case HINT_UPGRADED:
        return COLOUR_GREEN;
    case HINT_LEGACY:
    case HINT_BLOCKED:
        return COLOUR_YELLOW;
    default:
        return COLOUR_RED;
    }
}

int collect_entries(void *array, const struct admin_message *reply)
{
    if (reply->header.type == ADMIN_ENTRIES)
        g_array_append_vals(array, reply->entries, (guint)reply->count);
    return STATUS_OK;
}

/* Nothing here needs escaping, and a JSON tree of a million entries would take a gigabyte. */
static void print_object(const struct admin_entry *entry, gint64 now)
{
    char address[ENDPOINT_TEXT_SIZE];
    char expiry[TIME_TEXT_SIZE] = "null";
    char rtt[TIME_TEXT_SIZE] = "null";

    if (!entry->pinned)
        snprintf(expiry, sizeof expiry, "%" G_GINT64_FORMAT, MAX(0, entry->expiry - now));
    if (entry->rtt_us > 0)
        snprintf(rtt, sizeof rtt, "%u", entry->rtt_us);
    printf("{\"address\":\"%s\",\"port\":%u,\"state\":\"%s\",\"pinned\":%s,"
           "\"age\":%" G_GINT64_FORMAT ",\"expires_in\":%s,\"rtt_us\":%s,\"hits\":%u}",
           endpoint_format_address(&entry->server, address), entry->server.port,
           state_name(entry->state), entry->pinned ? "true" : "false", MAX(0, now - entry->since),
           expiry, rtt, entry->hits);
}

static void print_array(const GArray *entries, gint64 now)
{
    putchar('[');
    for (guint i = 0; i < entries->len; i++) {
        fputs(i > 0 ? ",\n " : "", stdout);
        print_object(&g_array_index(entries, struct admin_entry, i), now);
    }
    puts("]");
}

static void print_row(const struct admin_entry *entry, int width, gint64 now)
{
    char server[ENDPOINT_TEXT_SIZE];
    char age[TIME_TEXT_SIZE];
    char expiry[TIME_TEXT_SIZE];
    char rtt[TIME_TEXT_SIZE];

    printf("%-*s  ", width, endpoint_format(&entry->server, server));
    print_cell(state_colour(entry->state), 8, state_name(entry->state));
    printf(" %8s %8s %11s %7u\n", format_duration(now - entry->since, age),
           entry->pinned ? "pinned" : format_duration(entry->expiry - now, expiry),
           entry->rtt_us > 0 ? format_microseconds(entry->rtt_us, rtt) : "-", entry->hits);
}

static void print_table(const GArray *entries, gint64 now)
{
    int width = sizeof "SERVER" - 1;

    for (guint i = 0; i < entries->len; i++) {
        char server[ENDPOINT_TEXT_SIZE];

        endpoint_format(&g_array_index(entries, struct admin_entry, i).server, server);
        width = MAX(width, (int)strlen(server));
    }
    printf("%s%-*s  %-8s %8s %8s %11s %7s%s\n", colour(COLOUR_BOLD), width, "SERVER", "STATE",
           "AGE", "EXPIRES", "RTT", "HITS", colour(COLOUR_PLAIN));
    for (guint i = 0; i < entries->len; i++)
        print_row(&g_array_index(entries, struct admin_entry, i), width, now);
}

void print_entries(const GArray *entries)
{
    (cli_options.json ? print_array : print_table)(entries, time(NULL));
}
