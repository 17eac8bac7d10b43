/* The checks of the daemon. */
#include "cli/doctor/checks.h"
#include "cli/host.h"

#include <errno.h>
#include <linux/capability.h>
#include <unistd.h>

#define NEEDED "CAP_NET_RAW and CAP_NET_ADMIN"

/* False if its /proc entry is hidden from us. */
static bool read_capabilities(unsigned pid, guint64 *out)
{
    g_autofree char *path = g_strdup_printf("/proc/%u/status", pid);
    g_autofree char *status = NULL;

    if (!g_file_get_contents(path, &status, NULL, NULL) ||
        !g_str_has_prefix(status, "Name:\tinspaced\n"))
        return false;

    const char *line = strstr(status, "CapEff:");

    *out = line ? g_ascii_strtoull(line + strlen("CapEff:"), NULL, 16) : 0;
    return line != NULL;
}

struct finding check_capabilities(const struct patient *patient)
{
    guint64 held = 0;

    /* The daemon does not start without the other two. */
    if (patient->answers && read_capabilities(patient->daemon.pid, &held) &&
        !(held & 1U << CAP_NET_BIND_SERVICE))
        return found(HEALTH_WARNING, "start it as root, or from inspaced.service",
                     "the daemon lacks CAP_NET_BIND_SERVICE, to serve ports below 1024");
    if (patient->answers)
        return found(HEALTH_OK, NULL, "the daemon was given " NEEDED);
    if (host_may_start_daemon())
        return found(HEALTH_OK, NULL, "you have " NEEDED ", so you can start a daemon");
    return found(HEALTH_WARNING,
                 geteuid() == 0 ? "give this container those capabilities"
                                : "have root or systemd start the daemon",
                 "you lack " NEEDED ", which only the daemon needs");
}

struct finding check_daemon(const struct patient *patient)
{
    const struct admin_summary *daemon = &patient->daemon;

    if (patient->socket_error) {
        g_autofree char *advice = host_daemon_advice(patient->socket_path, patient->socket_error);

        return found(HEALTH_FAILED, advice, "cannot connect to %s: %s", patient->socket_path,
                     g_strerror(patient->socket_error));
    }
    if (!patient->answers)
        return found(HEALTH_FAILED, "restart it, and read its log: journalctl -u inspaced",
                     "no answer on %s", patient->socket_path);
    if (host_daemon_is_elsewhere(patient->socket_path))
        return found(HEALTH_FAILED, "start one here: " HOST_NAMESPACE_ADVICE,
                     "the one on %s serves another network namespace", patient->socket_path);
    if (!daemon->enabled)
        return found(HEALTH_FAILED, "set 'enabled = yes' in inspaced.conf, and reload the daemon",
                     "its configuration switches Inner Space off");
    if (!g_str_equal(daemon->version, INSPACE_VERSION))
        return found(HEALTH_WARNING, "restart the daemon", "it is version %s, and this is %s",
                     daemon->version, INSPACE_VERSION);
    if (*daemon->storage_error)
        return found(HEALTH_WARNING, "give it a state directory that it can write, with free space",
                     "it cannot save the whitelist: %s", daemon->storage_error);
    return found(HEALTH_OK, NULL, "inspaced %s answers on %s", daemon->version,
                 patient->socket_path);
}

struct finding check_self_test(const struct patient *patient)
{
    const struct admin_self_test *test = &patient->self_test;

    if (!patient->has_self_test)
        return found(HEALTH_WARNING, "mend or restart the daemon", "the daemon has reported none");
    if (!test->passed)
        return found(HEALTH_FAILED,
                     "let the loopback interface carry TCP, or try another kernel; then reload "
                     "the daemon",
                     "the daemon's connection to itself failed at %s: %s", test->step, test->error);
    return found(HEALTH_OK, NULL, "the daemon's connection to itself was upgraded");
}

/* A relative path is from the daemon's directory, not from ours. */
static char *config_flag(const struct patient *patient, const char *path)
{
    return *path == '/' ? g_strconcat("--config=", path, NULL)
                        : g_strdup_printf("--config=/proc/%u/cwd/%s", patient->daemon.pid, path);
}

/* What the running daemon was given as --config, or NULL. */
static char *config_argument(const struct patient *patient)
{
    g_autofree char *path = g_strdup_printf("/proc/%u/cmdline", patient->daemon.pid);
    g_autofree char *words = NULL;
    const char *last = NULL;
    gsize size = 0;

    if (!patient->answers || !g_file_get_contents(path, &words, &size, NULL) ||
        !g_str_has_suffix(words, "inspaced"))
        return NULL;
    for (const char *word = words, *next; word < words + size; word = next) {
        next = word + strlen(word) + 1;
        if (g_str_has_prefix(word, "--config="))
            last = word + strlen("--config=");
        if (g_str_equal(word, "--config") && next < words + size)
            last = next;
    }
    return last ? config_flag(patient, last) : NULL;
}

struct finding check_configuration(const struct patient *patient)
{
    g_autofree char *daemon = host_daemon_path();
    g_autofree char *config = config_argument(patient);
    g_autofree char *output = NULL;
    g_autofree char *complaint = NULL;
    int status = 0;

    if (!daemon || !g_spawn_sync(NULL, (char *[]){daemon, "--check", config, NULL}, NULL, 0, NULL,
                                 NULL, &output, &complaint, &status, NULL))
        return found(HEALTH_WARNING, "install the package, or run meson install",
                     "inspaced is not installed with this command, to check it");
    if (status != 0 && strstr(complaint, g_strerror(EACCES)))
        return found(HEALTH_WARNING, "have root run: inspaced --check", "%s",
                     g_strchomp(complaint));
    if (status != 0 || *complaint)
        return found(status != 0 ? HEALTH_FAILED : HEALTH_WARNING, "edit it, and reload the daemon",
                     "%s", g_strchomp(complaint));
    return found(HEALTH_OK, NULL, "%s", g_strchomp(output));
}
