/*
 * An heir is known by a random value of RLIMIT_LOCKS, which Linux has not enforced since 2.4.25.
 * Unlike the environment, a limit stays readable during exec and after a process sets its title,
 * and unlike a descriptor it is not closed. PAM may reset it, so the environment counts as well.
 */
#include "cli/wrap/heirs.h"

#include "ipc/control.h"

#include <glib.h>
#include <stdint.h>

enum kinship {
    STRANGER,
    HEIR,
    GONE,
};

struct heirs heirs_of(const char *socket_path)
{
    rlim_t mark = (rlim_t)g_random_int_range(INT32_MAX / 2, INT32_MAX);
    struct rlimit limit;

    if (getrlimit(RLIMIT_LOCKS, &limit) == 0 && limit.rlim_max < mark)
        mark = limit.rlim_max - 1 - mark % (limit.rlim_max / 2 + 1);
    return (struct heirs){socket_path, mark};
}

void heirs_mark_self(const struct heirs *heirs)
{
    struct rlimit limit;

    if (getrlimit(RLIMIT_LOCKS, &limit) == 0)
        setrlimit(RLIMIT_LOCKS, &(struct rlimit){heirs->mark, limit.rlim_max});
}

/* How often `text` occurs in /proc/PROCESS/NAME, or -1 if that is unreadable or empty. */
static int count_in(const char *process, const char *name, const char *text, size_t text_size)
{
    g_autofree char *path = g_build_filename("/proc", process, name, NULL);
    g_autofree char *contents = NULL;
    gsize size = 0;
    int count = 0;

    if (!g_file_get_contents(path, &contents, &size, NULL) || size == 0)
        return -1;
    for (const char *at = contents;
         (at = memmem(at, size - (size_t)(at - contents), text, text_size)); at++)
        count++;
    return count;
}

static int count_text_in(const char *process, const char *name, const char *text)
{
    return count_in(process, name, text, strlen(text));
}

/* A container may have nobody to reap it. A first thread that has left others is a zombie too. */
static bool has_ended(const char *process)
{
    return count_text_in(process, "status", "\nState:\tZ") != 0 &&
           count_text_in(process, "status", "\nThreads:\t1\n") != 0;
}

static enum kinship kinship_of(const struct heirs *heirs, const char *process)
{
    g_autofree char *limit =
        g_strdup_printf("%-25s %ju ", "Max file locks", (uintmax_t)heirs->mark);
    g_autofree char *setting = g_strconcat("INSPACE_SOCKET=", heirs->socket_path, NULL);
    int marks = count_text_in(process, "limits", limit);

    if (marks != 0)
        return marks < 0 || has_ended(process) ? GONE : HEIR;
    return count_in(process, "environ", setting, strlen(setting) + 1) > 0 ? HEIR : STRANGER;
}

/* Looks at the processes that are not in `seen`. GONE if none is an heir, but one may have been. */
static enum kinship survey(const struct heirs *heirs, GHashTable *seen)
{
    g_autoptr(GDir) processes = g_dir_open("/proc", 0, NULL);
    enum kinship result = STRANGER;

    for (const char *name; processes && result != HEIR && (name = g_dir_read_name(processes));) {
        if (!g_ascii_isdigit(*name) || !g_hash_table_add(seen, g_strdup(name)))
            continue;

        enum kinship kinship = kinship_of(heirs, name);

        if (kinship != STRANGER)
            result = kinship;
    }
    return result;
}

bool heirs_remain(const struct heirs *heirs)
{
    g_autoptr(GHashTable) seen = g_hash_table_new_full(g_str_hash, g_str_equal, g_free, NULL);
    g_autofree char *line_end = g_strconcat(heirs->socket_path, CONTROL_BOUND_SUFFIX "\n", NULL);
    enum kinship found;

    /* The daemon's end of each session is listed under the same path as its listener. */
    if (count_text_in("self", "net/unix", line_end) > 1)
        return true;

    /* One that ends during a survey may have left a child that the survey missed. */
    do
        found = survey(heirs, seen);
    while (found == GONE);
    return found == HEIR;
}
