/* inspace doctor: checks each thing that an upgrade depends on, and says how to mend it. */
#include "cli/admin.h"
#include "cli/cli.h"
#include "cli/host.h"
#include "cli/output.h"
#include "common/text.h"
#include "wrap/settings.h"

#include <errno.h>
#include <linux/capability.h>
#include <netinet/tcp.h>
#include <stdio.h>
#include <sys/utsname.h>
#include <unistd.h>

#define NEEDED "CAP_NET_RAW and CAP_NET_ADMIN"

enum health {
    HEALTH_OK,
    HEALTH_WARNING,
    HEALTH_FAILED,
};

enum {
    LOCAL_PORT_RANGE = 51, /* IP_LOCAL_PORT_RANGE, which older headers lack */
};

struct finding {
    enum health health;
    char *detail;
    char *remedy; /* NULL when all is well */
};

struct patient {
    const char *socket_path;
    int socket_error;
    bool answers;
    struct admin_summary daemon; /* if it answers */
};

G_GNUC_PRINTF(3, 4)
static struct finding found(enum health health, const char *remedy, const char *format, ...)
{
    va_list arguments;

    va_start(arguments, format);

    char *detail = g_strdup_vprintf(format, arguments);

    va_end(arguments);
    return (struct finding){health, detail, g_strdup(remedy)};
}

static bool kernel_knows(int level, int option)
{
    int fd = socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0);
    int value = 0;
    bool knows = getsockopt(fd, level, option, &value, &(socklen_t){sizeof value}) == 0;

    close(fd);
    return knows;
}

static struct finding check_kernel(const struct patient *patient)
{
    struct utsname system;

    (void)patient;
    uname(&system);
    if (!kernel_knows(IPPROTO_TCP, TCP_REPAIR))
        return found(HEALTH_FAILED, "use a real Linux kernel, not a sandbox that imitates one",
                     "Linux %s has no TCP_REPAIR", system.release);
    if (!kernel_knows(IPPROTO_IP, LOCAL_PORT_RANGE))
        return found(HEALTH_WARNING, "use Linux 6.3 or later",
                     "Linux %s has no IP_LOCAL_PORT_RANGE, so a busy client falls back sooner",
                     system.release);
    return found(HEALTH_OK, NULL, "Linux %s has TCP_REPAIR and IP_LOCAL_PORT_RANGE",
                 system.release);
}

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

static struct finding check_capabilities(const struct patient *patient)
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

static struct finding check_daemon(const struct patient *patient)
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

static struct finding check_group(const struct patient *patient)
{
    enum membership membership = host_membership();
    g_autofree char *advice = host_membership_advice();
    bool gets_in = geteuid() == 0 || patient->socket_error == 0;
    enum health health = gets_in ? HEALTH_WARNING : HEALTH_FAILED;

    if (membership == MEMBERSHIP_NO_GROUP)
        return found(health, advice, "there is no group %s, so other users cannot use the daemon",
                     HOST_GROUP);
    if (membership == MEMBERSHIP_ACTIVE)
        return found(HEALTH_OK, NULL, "you are in the group %s", HOST_GROUP);
    if (gets_in)
        return found(HEALTH_OK, NULL, "the group %s exists, and you do not need it", HOST_GROUP);
    return found(HEALTH_FAILED, advice,
                 membership == MEMBERSHIP_NONE ? "you are not in the group %s"
                                               : "you joined the group %s after you logged in",
                 HOST_GROUP);
}

/* Asks the loader itself, as ldd does. */
static bool loader_finds_library(void)
{
    const char *argv[] = {"/proc/self/exe", NULL};
    g_auto(GStrv) environment = g_get_environ();
    g_autofree char *listing = NULL;

    environment = g_environ_setenv(environment, "LD_TRACE_LOADED_OBJECTS", "1", TRUE);
    environment = g_environ_setenv(environment, "LD_PRELOAD", HOST_LIBRARY, TRUE);
    return g_spawn_sync(NULL, (char **)argv, environment, G_SPAWN_STDERR_TO_DEV_NULL, NULL, NULL,
                        &listing, NULL, NULL, NULL) &&
           strstr(listing, HOST_LIBRARY " => /");
}

static struct finding check_library(const struct patient *patient)
{
    g_autofree char *path = host_library_path();

    (void)patient;
    if (!path)
        return found(HEALTH_FAILED, "install the package, or run meson install",
                     HOST_LIBRARY " is not installed with this command");
    if (access(path, R_OK) < 0)
        return found(HEALTH_FAILED, "make it readable by everyone", "cannot read %s: %s", path,
                     g_strerror(errno));
    if (!loader_finds_library())
        return found(HEALTH_WARNING,
                     "use that path or 'inspace run'; or install it, and run ldconfig",
                     "LD_PRELOAD needs the full path, %s", path);
    return found(HEALTH_OK, NULL, "%s loads as LD_PRELOAD=" HOST_LIBRARY, path);
}

static struct finding check_settings(const struct patient *patient)
{
    static struct settings settings;

    (void)patient;
    for (enum setting_id id = 0; id < SETTING_COUNT; id++) {
        const char *value = g_getenv(settings_table[id].variable);
        const char *error = value ? settings_parse(&settings, id, value) : NULL;
        g_autofree char *remedy = g_strconcat("unset it, or use: ", settings_table[id].valid, NULL);

        if (error)
            return found(HEALTH_FAILED, remedy, "%s: %s", settings_table[id].variable, error);
    }
    if (settings.mode == INSPACE_MODE_OFF)
        return found(HEALTH_WARNING, "unset it", "INSPACE_MODE is off");
    return found(HEALTH_OK, NULL, "no INSPACE_* variable is malformed");
}

static const struct {
    const char *name;
    struct finding (*run)(const struct patient *patient);
} checks[] = {
    {"kernel", check_kernel}, {"capabilities", check_capabilities}, {"daemon", check_daemon},
    {"group", check_group},   {"library", check_library},           {"settings", check_settings},
};

static const char *const health_names[] = {"ok", "warning", "failed"};

static void print_finding(const char *check, const struct finding *finding)
{
    static const enum colour colours[] = {COLOUR_GREEN, COLOUR_YELLOW, COLOUR_RED};
    g_autofree char *detail = text_printable(finding->detail);
    g_autofree char *remedy = finding->remedy ? text_printable(finding->remedy) : NULL;

    print_cell(colours[finding->health], 9, health_names[finding->health]);
    print_cell(COLOUR_BOLD, 14, check);
    puts(detail);
    if (remedy)
        printf("%23sTo mend: %s\n", "", remedy);
}

static void put_finding(JsonBuilder *json, const char *check, const struct finding *finding)
{
    json_builder_begin_object(json);
    put_string(json, "check", check);
    put_string(json, "result", health_names[finding->health]);
    put_string(json, "detail", finding->detail);
    put_string(json, "remedy", finding->remedy);
    json_builder_end_object(json);
}

static int take_summary(void *context, const struct admin_message *reply)
{
    struct patient *patient = context;

    if (reply->header.type == ADMIN_SUMMARY) {
        patient->daemon = reply->summary;
        patient->answers = true;
    }
    return STATUS_OK;
}

static int run(int argc, char **argv)
{
    cli_parse(&verb_doctor, NULL, &argc, &argv);
    if (argc > 1)
        return cli_usage_error(&verb_doctor, "unexpected argument '%s'", argv[1]);

    g_autoptr(JsonBuilder) json = json_builder_new();
    struct patient patient = {.socket_path = cli_socket_path()};
    bool failed = false;

    patient.socket_error = host_try_daemon(patient.socket_path);
    if (patient.socket_error == 0)
        admin_ask(ADMIN_STATUS, NULL, take_summary, &patient);

    json_builder_begin_array(json);
    for (size_t i = 0; i < G_N_ELEMENTS(checks); i++) {
        struct finding finding = checks[i].run(&patient);

        if (cli_options.json)
            put_finding(json, checks[i].name, &finding);
        else
            print_finding(checks[i].name, &finding);
        failed |= finding.health == HEALTH_FAILED;
        g_free(finding.detail);
        g_free(finding.remedy);
    }
    json_builder_end_array(json);
    if (cli_options.json)
        print_json(json);
    return failed ? STATUS_FAILED : STATUS_OK;
}

const struct verb verb_doctor = {
    .name = "doctor",
    .arguments = "",
    .summary = "Check this host, and say how to mend what is wrong",
    .details = "Checks the kernel, capabilities, daemon, group, library and INSPACE_* variables.\n"
               "Exits with 1 if a check fails; a warning does not count.\n"
               "\n"
               "Examples:\n"
               "  inspace doctor\n"
               "  sudo -u www-data inspace doctor --json",
    .run = run,
};
