/* The checks of what a program would meet on this host, as this user. */
#include "cli/doctor/checks.h"
#include "cli/host.h"
#include "cli/program/program.h"
#include "cli/wrap/environment.h"

#include <errno.h>
#include <netinet/tcp.h>
#include <sys/utsname.h>
#include <unistd.h>

enum {
    LOCAL_PORT_RANGE = 51, /* IP_LOCAL_PORT_RANGE, which older headers lack */
};

static bool kernel_knows(int level, int option)
{
    int fd = socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0);
    uint64_t value = 0;
    bool knows = getsockopt(fd, level, option, &value, &(socklen_t){sizeof value}) == 0;

    close(fd);
    return knows;
}

struct finding check_kernel(const struct patient *patient)
{
    struct utsname system;

    (void)patient;
    uname(&system);
    if (!kernel_knows(IPPROTO_TCP, TCP_REPAIR))
        return found(HEALTH_FAILED, "use a real Linux kernel, not a sandbox that imitates one",
                     "Linux %s has no TCP_REPAIR", system.release);
    if (!kernel_knows(SOL_SOCKET, SO_NETNS_COOKIE))
        return found(HEALTH_FAILED, "use Linux 5.14 or later", "Linux %s has no SO_NETNS_COOKIE",
                     system.release);
    if (!kernel_knows(IPPROTO_IP, LOCAL_PORT_RANGE))
        return found(HEALTH_WARNING, "use Linux 6.3 or later",
                     "Linux %s has no IP_LOCAL_PORT_RANGE, so a busy client falls back sooner",
                     system.release);
    return found(HEALTH_OK, NULL, "Linux %s has TCP_REPAIR and IP_LOCAL_PORT_RANGE",
                 system.release);
}

struct finding check_group(const struct patient *patient)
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

struct finding check_library(const struct patient *patient)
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

struct finding check_settings(const struct patient *patient)
{
    static struct settings settings;
    g_auto(GStrv) questions = environment_questions(environ);
    g_autofree char *doubts = g_strjoinv(" ", questions);

    (void)patient;
    for (enum setting_id id = 0; id < SETTING_COUNT; id++) {
        const char *value = g_getenv(settings_table[id].variable);
        const char *error = value ? settings_parse(&settings, id, value) : NULL;
        g_autofree char *remedy = g_strconcat("unset it, or use: ", settings_table[id].valid, NULL);

        if (error)
            return found(HEALTH_FAILED, remedy, "%s: %s", settings_table[id].variable, error);
    }
    if (settings.mode == INSPACE_MODE_OFF && settings_forbid_fallback(&settings))
        return found(HEALTH_FAILED, "unset INSPACE_MODE",
                     "INSPACE_MODE is off and encryption is required, so connections are refused");
    if (*doubts)
        return found(HEALTH_WARNING, "correct the variable", "%s", doubts);
    if (settings.mode == INSPACE_MODE_OFF)
        return found(HEALTH_WARNING, "unset it", "INSPACE_MODE is off");
    return found(HEALTH_OK, NULL, "no INSPACE_* variable is malformed");
}

struct finding check_program(const char *command)
{
    struct program program = program_examine(command, environ);
    g_autofree char *causes = g_strjoin("; ", program.shut_out, program.bypass, NULL);
    struct finding finding;

    if (!program.path)
        finding = found(HEALTH_FAILED, "give its path", "cannot find the program '%s'", command);
    else if (program.shut_out)
        finding = found(program.is_unreadable ? HEALTH_WARNING : HEALTH_FAILED,
                        "put a wrapped proxy, such as socat, in front of it", "%s", causes);
    else if (program.bypass)
        finding = found(HEALTH_WARNING,
                        "if it makes them on TCP sockets, build it to call libc; for rustix, with "
                        "RUSTFLAGS=--cfg=rustix_use_libc",
                        "%s", program.bypass);
    else
        finding = found(HEALTH_OK, NULL, "the library can serve %s", program.path);
    program_clear(&program);
    return finding;
}
