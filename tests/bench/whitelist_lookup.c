/*
 * usage: whitelist-lookup [ENTRIES...]
 *
 * For each size (100,000 and a million by default), prints one JSON object: the processor time of
 * a lookup, the table's memory for each entry, and the longest turn of the loop while it is saved
 * and then flushed. "lookup_ns" is for random servers, which mostly measures the processor's
 * caches; "hot_lookup_ns" is for 1,000 busy ones among them.
 */
#include "daemon/whitelist/edit.h"
#include "daemon/whitelist/whitelist.h"

#include <glib/gstdio.h>
#include <malloc.h>
#include <stdio.h>
#include <time.h>

enum {
    LOOKUPS = 500000,
    ROUNDS = 5,
    HOT_SERVERS = 1000,
    ENTRIES_MAX = 1 << 24,
};

static double processor_ns(void)
{
    struct timespec now;

    clock_gettime(CLOCK_THREAD_CPUTIME_ID, &now);
    return (double)now.tv_sec * 1e9 + (double)now.tv_nsec;
}

static double anonymous_bytes(void)
{
    g_autofree char *status = NULL;

    malloc_trim(0);
    if (!g_file_get_contents("/proc/self/status", &status, NULL, NULL))
        g_error("cannot read /proc/self/status");
    return 1024 * g_ascii_strtod(strstr(status, "RssAnon:") + strlen("RssAnon:"), NULL);
}

static struct endpoint server_number(uint32_t number)
{
    return endpoint_v4(&number, 443);
}

static int ascending(const void *a, const void *b)
{
    return (*(const double *)a > *(const double *)b) - (*(const double *)a < *(const double *)b);
}

/* The median of the rounds, among `choices` servers spread evenly over the table. */
static double time_lookups(struct whitelist *whitelist, uint32_t entries, uint32_t choices)
{
    g_autofree uint32_t *numbers = g_new(uint32_t, LOOKUPS);
    g_autoptr(GRand) random = g_rand_new_with_seed(1);
    double rounds[ROUNDS];

    g_assert(choices > 0);
    for (int i = 0; i < LOOKUPS; i++)
        numbers[i] = (uint32_t)g_rand_int_range(random, 0, (int)choices) * (entries / choices);
    for (int round = 0; round < ROUNDS; round++) {
        double start = processor_ns();

        for (int i = 0; i < LOOKUPS; i++) {
            struct endpoint server = server_number(numbers[i]);

            if (whitelist_lookup(whitelist, &server).state != HINT_UPGRADED)
                g_error("server %u is missing", numbers[i]);
        }
        rounds[round] = (processor_ns() - start) / LOOKUPS;
    }
    qsort(rounds, ROUNDS, sizeof *rounds, ascending);
    return rounds[ROUNDS / 2];
}

static void note_done(void *done, uint32_t changed G_GNUC_UNUSED, const char *error)
{
    if (error)
        g_error("%s", error);
    *(bool *)done = true;
}

static double longest_turn_ns(const bool *done)
{
    double longest = 0;

    while (!*done) {
        double start = processor_ns();

        uv_run(uv_default_loop(), UV_RUN_ONCE);

        double turn = processor_ns() - start;

        longest = MAX(longest, turn);
    }
    return longest;
}

static double time_save_and_flush(struct whitelist *whitelist)
{
    bool saved = false;
    bool flushed = false;

    whitelist_apply(whitelist, g_array_new(FALSE, FALSE, sizeof(struct admin_entry)), note_done,
                    &saved);

    double saving = longest_turn_ns(&saved);

    whitelist_flush(whitelist, true, note_done, &flushed);

    double flushing = longest_turn_ns(&flushed);

    return MAX(saving, flushing);
}

static void measure(uint32_t entries, const char *directory)
{
    g_autofree char *socket_path = g_build_filename(directory, "socket", NULL);
    g_autofree char *file = g_build_filename(directory, "whitelist", NULL);
    struct config config = config_defaults();

    config.whitelist_size = entries;

    struct whitelist *whitelist =
        whitelist_open(uv_default_loop(), &config, directory, socket_path);
    double before = anonymous_bytes();

    for (uint32_t number = 0; number < entries; number++) {
        struct endpoint server = server_number(number);

        whitelist_learn(whitelist, &server, HINT_UPGRADED, 1000);
    }
    printf("{\"entries\":%u,\"bytes_per_entry\":%.1f,", entries,
           (anonymous_bytes() - before) / entries);
    printf("\"lookup_ns\":%.1f,", time_lookups(whitelist, entries, entries));
    printf("\"hot_lookup_ns\":%.1f,", time_lookups(whitelist, entries, HOT_SERVERS));
    printf("\"longest_turn_us\":%.0f}\n", time_save_and_flush(whitelist) / 1000);
    whitelist_close(whitelist);
    uv_run(uv_default_loop(), UV_RUN_DEFAULT);
    g_unlink(file);
}

int main(int argc, char **argv)
{
    static char *defaults[] = {"100000", "1000000", NULL};
    g_autofree char *directory = g_dir_make_tmp("inspace-bench-XXXXXX", NULL);
    int status = 0;

    if (!directory)
        g_error("cannot make a temporary directory");
    for (char **size = argc > 1 ? argv + 1 : defaults; *size && status == 0; size++) {
        guint64 entries;

        if (g_ascii_string_to_unsigned(*size, 10, HOT_SERVERS, ENTRIES_MAX, &entries, NULL)) {
            measure((uint32_t)entries, directory);
        } else {
            fprintf(stderr, "'%s' is not a size from %d to %d\n", *size, HOT_SERVERS, ENTRIES_MAX);
            status = 2;
        }
    }
    g_rmdir(directory);
    return status;
}
