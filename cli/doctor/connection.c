/* The check that settles it: a real connection, through the installed library. */
#include "cli/admin.h"
#include "cli/doctor/checks.h"
#include "cli/doctor/round_trip.h"
#include "cli/host.h"
#include "cli/wrap/environment.h"
#include "common/server_list.h"
#include "proto/reason.h"

#include <signal.h>
#include <sys/wait.h>
#include <unistd.h>

/* The caller's own settings have a check of their own. NULL if the library cannot be named. */
static GStrv trip_environment(const struct patient *patient, bool encrypts)
{
    g_auto(GStrv) environment = g_get_environ();

    for (enum setting_id id = 0; id < SETTING_COUNT; id++)
        environment = g_environ_unsetenv(environment, settings_table[id].variable);
    environment = g_environ_setenv(environment, settings_table[SETTING_SOCKET].variable,
                                   patient->socket_path, TRUE);
    if (encrypts)
        environment = g_environ_setenv(environment, settings_table[SETTING_PEERS].variable,
                                       PEER_NAME_SELF, TRUE);
    return environment_add_library(&environment) ? g_steal_pointer(&environment) : NULL;
}

/* For those who may edit the whitelist. For others the entry expires. */
static void forget_server(const struct patient *patient, const char *port)
{
    const struct timeval patience = {.tv_sec = ROUND_TRIP_SECONDS};
    struct admin_entry removal = {.state = HINT_NONE};
    int fd = admin_dial(patient->socket_path);
    char reply;

    if (fd < 0)
        return;
    setsockopt(fd, SOL_SOCKET, SO_RCVTIMEO, &patience, sizeof patience);
    server_from_address(&removal.server, ROUND_TRIP_ADDRESS,
                        (uint16_t)g_ascii_strtoull(port, NULL, 10));
    if (admin_message_send(fd, ADMIN_STAGE, &removal, 1) && recv(fd, &reply, 1, 0) > 0 &&
        admin_message_send(fd, ADMIN_COMMIT, NULL, 0))
        recv(fd, &reply, 1, 0);
    close(fd);
}

static enum reason reason_named(const char *name)
{
    for (enum reason reason = 0; name && reason < REASON_COUNT; reason++)
        if (g_str_equal(name, reason_name(reason)))
            return reason;
    return REASON_NONE;
}

static struct finding explain(GStrv report, int status)
{
    const char *remedy = "mend any failure above; or else see what the firewall does on loopback, "
                         "and run 'inspace watch' beside this";
    const char *step = g_environ_getenv(report, "step");
    const char *error = g_environ_getenv(report, "error");
    enum reason reason = reason_named(g_environ_getenv(report, "reason"));

    if (!step)
        step = "load";
    if (reason == REASON_EXCLUDED)
        return found(HEALTH_WARNING, "take " ROUND_TRIP_ADDRESS " out of the daemon's exclusions",
                     "not tried, as the daemon excludes " ROUND_TRIP_ADDRESS);
    if (reason == REASON_NO_CIPHER)
        remedy = "reinstall: inspace-cipher.so is missing or damaged";
    if (reason == REASON_NOT_POST_QUANTUM)
        remedy = "run the daemon with OpenSSL 3.5 or later, or set 'post-quantum = yes'";
    if (reason)
        return found(HEALTH_FAILED, remedy, "failed at %s: %s (%s)", step, reason_text(reason),
                     reason_name(reason));
    if (WIFSIGNALED(status))
        error = WTERMSIG(status) == SIGALRM ? "it timed out" : g_strsignal(WTERMSIG(status));
    return found(HEALTH_FAILED, remedy, "failed at %s: %s", step, error ? error : "it ended");
}

static struct finding make_trip(const struct patient *patient, bool encrypts)
{
    const char *argv[] = {"/proc/self/exe", "doctor", "--" ROUND_TRIP_FLAG, NULL};
    g_autofree char *library = host_library_path();

    if (!patient->answers || !patient->daemon.enabled || !library)
        return found(HEALTH_WARNING, "mend the failure above", "not tried");

    g_auto(GStrv) environment = trip_environment(patient, encrypts);
    g_autofree char *output = NULL;
    g_autoptr(GError) error = NULL;
    int status = 0;

    if (!environment || !g_spawn_sync(NULL, (char **)argv, environment, G_SPAWN_STDERR_TO_DEV_NULL,
                                      NULL, NULL, &output, NULL, &status, &error))
        return found(HEALTH_FAILED, "reinstall, and mount /proc", "failed at load: %s",
                     error ? error->message : "the loader cannot name the library");

    g_auto(GStrv) lines = g_strsplit(output, "\n", -1);
    g_auto(GStrv) report = g_new0(char *, 1);

    environment_merge(&report, lines);
    if (g_environ_getenv(report, "port"))
        forget_server(patient, g_environ_getenv(report, "port"));
    if (status != 0)
        return explain(report, status);
    return found(HEALTH_OK, NULL, "%s to " ROUND_TRIP_ADDRESS " carried data both ways",
                 !encrypts ? "an Upgraded Connection"
                 : g_environ_getenv(report, "post-quantum")
                     ? "an encrypted, post-quantum connection"
                     : "an encrypted connection");
}

struct finding check_connection(const struct patient *patient)
{
    return make_trip(patient, false);
}

struct finding check_encryption(const struct patient *patient)
{
    if (patient->has_failed || !patient->has_identity || *patient->identity.key_error)
        return found(HEALTH_WARNING, "mend what is wrong above", "not tried");
    return make_trip(patient, true);
}
