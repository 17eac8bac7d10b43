/* inspace service: put a systemd service under the library with a drop-in, or take it out again. */
#include "cli/host.h"
#include "cli/output.h"
#include "cli/wrap.h"

#include <errno.h>
#include <stdio.h>
#include <unistd.h>

/* Drop-ins apply in name order, and this one has to follow the override.conf of `systemctl edit`.
 */
#define DROP_IN_NAME "zz-inspace.conf"
#define DROP_IN_MARK "# Written by `inspace service enable`."

enum {
    UNIT_NAME_MAX = 255,
};

struct service {
    gboolean for_user;
    const char *name;
    const char *drop_in;
};

static bool is_reachable(const struct service *service)
{
    return host_runs_systemd() && (!service->for_user || g_getenv("XDG_RUNTIME_DIR"));
}

/* Returns the output, or NULL if systemctl failed, in which case it has said why. */
static char *systemctl(const struct service *service, const char *verb, const char *option,
                       const char *unit)
{
    const char *argv[] = {
        "systemctl", service->for_user ? "--user" : "--system", verb, option, "--value", "--", unit,
        NULL};
    g_autoptr(GError) error = NULL;
    g_autofree char *output = NULL;
    int status = 0;

    if (!g_spawn_sync(NULL, (char **)argv, NULL, G_SPAWN_SEARCH_PATH, NULL, NULL, &output, NULL,
                      &status, &error))
        cli_warn("%s", error->message);
    return error || status != 0 ? NULL : g_strchomp(g_steal_pointer(&output));
}

static bool reload(const struct service *service)
{
    g_autofree char *output =
        is_reachable(service) ? systemctl(service, "daemon-reload", NULL, NULL) : g_strdup("");

    return output != NULL;
}

/* "" if there is no manager to ask. A template answers only through an instance. */
static char *property(const struct service *service, const char *name)
{
    g_autofree char *option = g_strconcat("--property=", name, NULL);
    g_autoptr(GString) unit = g_string_new(service->name);

    g_string_replace(unit, "@.", "@any.", 1);

    char *value = is_reachable(service) ? systemctl(service, "show", option, unit->str) : NULL;

    return value ? value : g_strdup("");
}

/* Adds the loader's variables that the unit sets itself, or our drop-in would replace them. */
static void keep_loader_variables(const struct service *service, GStrv *environment)
{
    g_autofree char *text = property(service, "Environment");
    g_auto(GStrv) own = NULL;

    if (!g_shell_parse_argv(text, NULL, &own, NULL))
        return;

    const char *preload = g_environ_getenv(own, "LD_PRELOAD");
    const char *search_path = g_environ_getenv(own, "LD_LIBRARY_PATH");

    if (preload)
        *environment = g_environ_setenv(*environment, "LD_PRELOAD", preload, TRUE);
    if (search_path)
        *environment = g_environ_setenv(*environment, "LD_LIBRARY_PATH", search_path, TRUE);
}

static void warn_of_obstacles(const struct service *service)
{
    g_autofree char *start = property(service, "ExecStart");
    g_autofree char *network = property(service, "PrivateNetwork");
    g_autofree char *families = property(service, "RestrictAddressFamilies");
    g_auto(GStrv) around_path = g_regex_split_simple("^\\{ path=(.*?) ; ", start, 0, 0);

    if (g_strv_length(around_path) > 1)
        wrap_check_program(around_path[1]);
    if (g_str_equal(network, "yes"))
        cli_warn("warning: %s has PrivateNetwork=yes, so it stays on plain TCP", service->name);
    if (*families && (*families == '~') == (strstr(families, "AF_UNIX") != NULL))
        cli_warn("warning: RestrictAddressFamilies= of %s leaves out AF_UNIX, so it cannot reach "
                 "the daemon",
                 service->name);
}

static void append_assignment(GString *text, const char *assignment)
{
    g_autofree char *escaped = g_strescape(assignment, NULL);
    g_autoptr(GString) value = g_string_new(escaped);

    g_string_replace(value, "%", "%%", 0);
    g_string_append_printf(text, "Environment=\"%s\"\n", value->str);
}

static char *compose(const struct service *service, GStrv environment)
{
    GString *text = g_string_new(DROP_IN_MARK "\n");

    if (!service->for_user)
        g_string_append(text, "[Unit]\nWants=inspaced.socket\nAfter=inspaced.socket\n\n");
    g_string_append(text, "[Service]\n");
    for (char **assignment = environment; *assignment; assignment++)
        append_assignment(text, *assignment);
    if (!service->for_user && host_membership() != MEMBERSHIP_NO_GROUP)
        g_string_append(text, "SupplementaryGroups=" HOST_GROUP "\n");
    else if (!service->for_user)
        cli_warn("warning: there is no group %s, so only root's units can use the daemon",
                 HOST_GROUP);
    return g_string_free(text, FALSE);
}

static int refuse_change(const char *path, int error)
{
    bool denied = error == EACCES || error == EPERM;

    return cli_fail(denied ? STATUS_DENIED : STATUS_FAILED, "cannot change %s: %s%s", path,
                    g_strerror(error), denied ? "; try sudo" : "");
}

static int write_drop_in(const struct service *service, const char *text)
{
    g_autofree char *directory = g_path_get_dirname(service->drop_in);
    g_autoptr(GError) error = NULL;

    if (g_mkdir_with_parents(directory, 0755) < 0 || access(directory, W_OK) < 0)
        return refuse_change(directory, errno);
    if (!g_file_set_contents_full(service->drop_in, text, -1, G_FILE_SET_CONTENTS_CONSISTENT, 0644,
                                  &error))
        return cli_fail(STATUS_FAILED, "%s", error->message);
    return reload(service) ? STATUS_OK : STATUS_FAILED;
}

static int enable(const struct service *service, GStrv *environment)
{
    g_autofree char *state = property(service, "LoadState");

    if (g_str_equal(service->name, "inspaced.service"))
        return cli_fail(STATUS_FAILED, "the daemon cannot run under its own library");
    if (g_str_equal(state, "not-found"))
        return cli_fail(STATUS_FAILED, "there is no unit %s", service->name);
    keep_loader_variables(service, environment);
    if (!wrap_add_library(environment))
        return STATUS_FAILED;
    warn_of_obstacles(service);

    g_autofree char *text = compose(service, *environment);

    return write_drop_in(service, text);
}

static int disable(const struct service *service)
{
    g_autofree char *directory = g_path_get_dirname(service->drop_in);

    if (unlink(service->drop_in) < 0)
        return errno == ENOENT ? STATUS_OK : refuse_change(service->drop_in, errno);
    rmdir(directory); /* unless it has other drop-ins */
    return reload(service) ? STATUS_OK : STATUS_FAILED;
}

static void report(const struct service *service, bool enabled, bool was_enabled)
{
    g_autoptr(JsonBuilder) json = json_builder_new();

    if (cli_options.json) {
        json_builder_begin_object(json);
        put_string(json, "unit", service->name);
        put_string(json, "drop_in", service->drop_in);
        put_bool(json, "enabled", enabled);
        json_builder_end_object(json);
        print_json(json);
    } else if (enabled || was_enabled) {
        printf("%s %s\nIt takes effect after: systemctl%s restart %s\n",
               enabled ? "Wrote" : "Removed", service->drop_in, service->for_user ? " --user" : "",
               service->name);
    } else {
        printf("%s was not enabled\n", service->name);
    }
}

/* The full name, or NULL unless it can name a service. That also keeps it inside its directory. */
static char *service_name(const char *given)
{
    g_autofree char *name = g_str_has_suffix(given, ".service")
                                ? g_strdup(given)
                                : g_strconcat(given, ".service", NULL);
    bool valid =
        g_regex_match_simple("^[A-Za-z0-9:_\\\\][A-Za-z0-9:_\\\\.@-]*\\z", given, G_REGEX_RAW, 0);
    bool other_type = g_regex_match_simple(
        "\\.(socket|target|timer|path|mount|automount|swap|slice|scope|device)$", given,
        G_REGEX_RAW, 0);

    return valid && !other_type && strlen(name) <= UNIT_NAME_MAX ? g_steal_pointer(&name) : NULL;
}

static int change(const struct service *service, bool enabling, GStrv *environment)
{
    g_autofree char *old = NULL;

    if (g_file_get_contents(service->drop_in, &old, NULL, NULL) &&
        !g_str_has_prefix(old, DROP_IN_MARK))
        return cli_fail(STATUS_FAILED, "%s was not written by this command, so it stays as it is",
                        service->drop_in);

    int status = enabling ? enable(service, environment) : disable(service);

    if (status == STATUS_OK)
        report(service, enabling, old != NULL);
    return status;
}

static int run(int argc, char **argv)
{
    struct service service = {0};
    const GOptionEntry entries[] = {
        {"user", 0, 0, G_OPTION_ARG_NONE, &service.for_user, "A unit of your own manager", NULL},
        {0},
    };
    g_auto(GStrv) environment = wrap_parse(&verb_service, entries, &argc, &argv);

    if (argc != 3 || !(g_str_equal(argv[1], "enable") || g_str_equal(argv[1], "disable")))
        return cli_usage_error(&verb_service, "expected 'enable UNIT' or 'disable UNIT'");

    g_autofree char *name = service_name(argv[2]);

    if (!name)
        return cli_usage_error(&verb_service, "'%.80s' is not the name of a service", argv[2]);

    g_autofree char *drop_in = g_strdup_printf("%s/systemd/%s/%s.d/" DROP_IN_NAME,
                                               service.for_user ? g_get_user_config_dir() : "/etc",
                                               service.for_user ? "user" : "system", name);

    service.name = name;
    service.drop_in = drop_in;
    return change(&service, g_str_equal(argv[1], "enable"), &environment);
}

const struct verb verb_service = {
    .name = "service",
    .arguments = "enable|disable UNIT",
    .summary = "Give a systemd service Inner Space, or take it away",
    .details = "Writes or removes a drop-in, and leaves the unit's own file alone. The options\n"
               "become the service's INSPACE_* variables. Restart the service afterwards.\n"
               "\n"
               "Examples:\n"
               "  inspace service enable nginx\n"
               "  inspace service enable --mode auto --only 10.0.0.0/8 redis-server\n"
               "  inspace service disable nginx",
    .run = run,
};
