/* inspace service: put a systemd service under the library with a drop-in, or take it out again. */
#include "cli/host.h"
#include "cli/output.h"
#include "cli/wrap/command.h"
#include "cli/wrap/environment.h"
#include "cli/wrap/flags.h"
#include "cli/wrap/manager.h"
#include "cli/wrap/unit.h"

#include <stdio.h>

enum {
    UNIT_NAME_MAX = 255,
};

struct service {
    gboolean for_user;
    const char *name;
    const char *drop_in;
    GHashTable *properties; /* empty if there is no manager to ask */
};

static bool has(const struct service *service, const char *property, const char *value)
{
    return g_str_equal(unit_property(service->properties, property), value);
}

/* The unit's own name, of which `name` may be an alias. */
static char *resolve_alias(const struct service *service, const char *name)
{
    const char *id = unit_property(service->properties, "Id");
    GString *resolved = g_string_new(*id ? id : name);

    if (strstr(name, "@."))
        g_string_replace(resolved, "@any.", "@.", 1);
    return g_string_free(resolved, FALSE);
}

/* What the unit sets by itself, without what an earlier drop-in of ours has put there. */
static GStrv own_environment(const struct service *service)
{
    g_autofree char *drop_in = NULL;
    g_auto(GStrv) all = NULL;
    GStrv own = g_new0(char *, 1);

    g_shell_parse_argv(unit_property(service->properties, "Environment"), NULL, &all, NULL);
    environment_merge(&own, all);
    if (!g_file_get_contents(service->drop_in, &drop_in, NULL, NULL))
        return own;
    for (enum setting_id id = 0; id < SETTING_COUNT; id++) {
        g_autofree char *line = g_strdup_printf("\nEnvironment=\"%s=", settings_table[id].variable);

        if (strstr(drop_in, line))
            own = g_environ_unsetenv(own, settings_table[id].variable);
    }
    return own;
}

/* With Accept=yes, a socket unit starts instances of the template that has its name. */
static bool admit_instances(const struct service *service, GStrv environment)
{
    const char *at = strchr(service->name, '@');
    g_autofree char *socket =
        at ? g_strdup_printf("%.*s.socket", (int)(at - service->name), service->name) : NULL;
    g_autoptr(GHashTable) properties = socket ? manager_show(service->for_user, socket) : NULL;
    bool allowed = settings_encryption(environment_settings(environment)) < INSPACE_ENCRYPT_REQUIRE;

    if (!socket || !g_str_equal(unit_property(properties, "Accept"), "yes"))
        return true;
    cli_warn("%s: %s has Accept=yes, so systemd accepts the connections, on plain TCP",
             allowed ? "warning" : "refused", socket);
    return allowed;
}

static bool admit(const struct service *service, GStrv *environment)
{
    g_auto(GStrv) around_path = g_regex_split_simple(
        "^\\{ path=(.*?) ; ", unit_property(service->properties, "ExecStart"), 0, 0);
    bool admitted =
        command_admit(g_strv_length(around_path) > 1 ? around_path[1] : NULL, environment);

    if (has(service, "LoadState", ""))
        admitted &= command_may_go_unchecked("systemd cannot show the unit", *environment);
    if (has(service, "LoadState", "masked"))
        cli_warn("warning: %s is masked, so it cannot start", service->name);
    if (!service->for_user && has(service, "DefaultDependencies", "no"))
        cli_warn("warning: %s has DefaultDependencies=no, so at boot it may start before the "
                 "daemon can serve it",
                 service->name);
    admitted &= admit_instances(service, *environment);
    return unit_admit(service->name, service->properties, *environment) && admitted;
}

/* Adds to `*settings` whatever else the drop-in has to set. False if the unit is refused. */
static bool complete(const struct service *service, GStrv *settings)
{
    g_auto(GStrv) whole = own_environment(service);

    environment_merge(&whole, *settings);
    if (!environment_add_library(&whole) || !admit(service, &whole))
        return false;
    environment_copy_ours(settings, whole);
    return true;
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
    GString *text = g_string_new(MANAGER_DROP_IN_MARK "\n");

    /* The socket comes after sysinit.target, which a unit without the defaults may come before. */
    if (!service->for_user)
        g_string_append_printf(
            text, "[Unit]\nWants=inspaced.socket\n%s\n",
            has(service, "DefaultDependencies", "yes") ? "After=inspaced.socket\n" : "");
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

/*
 * A listener is a legacy one until its service has run, and a client that requires an upgrade would
 * never wake it. So each socket unit gets a drop-in too, which starts the service along with it.
 */
static int change_sockets(const struct service *service, bool enabling)
{
    g_auto(GStrv) triggers = g_strsplit(unit_property(service->properties, "TriggeredBy"), " ", -1);
    g_autofree char *text =
        g_strdup_printf(MANAGER_DROP_IN_MARK "\n[Unit]\nWants=%s\n", service->name);
    int status = STATUS_OK;

    for (char **unit = triggers; *unit && status == STATUS_OK; unit++) {
        g_autoptr(GHashTable) properties = manager_show(service->for_user, *unit);
        g_autofree char *path = manager_drop_in_path(service->for_user, *unit);
        const char *listens = unit_property(properties, "Listen");

        if (!g_str_equal(unit_property(properties, "Accept"), "no") ||
            !g_regex_match_simple(":[0-9]+\\S* \\(Stream\\)", listens, G_REGEX_RAW, 0))
            continue;
        status = manager_set_drop_in(path, enabling ? text : NULL);
        if (status != STATUS_OK || cli_options.json)
            continue;
        if (enabling)
            printf("Wrote %s, so that the service starts with its socket\n", path);
        else
            printf("If encryption was required, restart %s too, or it goes on refusing clients\n",
                   *unit);
    }
    return status;
}

/* NULL removes the drop-ins. */
static int apply(const struct service *service, const char *text)
{
    int status = manager_set_drop_in(service->drop_in, text);

    if (status != STATUS_OK)
        return status;
    status = change_sockets(service, text != NULL);
    return manager_reload(service->for_user) ? status : STATUS_FAILED;
}

static int enable(const struct service *service, GStrv *environment)
{
    if (g_str_equal(service->name, "inspaced.service"))
        return cli_fail(STATUS_FAILED, "the daemon cannot run under its own library");
    if (has(service, "LoadState", "not-found"))
        return cli_fail(STATUS_FAILED, "there is no unit %s", service->name);
    if (!complete(service, environment))
        return STATUS_FAILED;

    g_autofree char *text = compose(service, *environment);

    return apply(service, text);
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
    bool was_enabled = g_file_test(service->drop_in, G_FILE_TEST_EXISTS);
    int status = enabling      ? enable(service, environment)
                 : was_enabled ? apply(service, NULL)
                               : STATUS_OK;

    if (status == STATUS_OK)
        report(service, enabling, was_enabled);
    return status;
}

static int run(int argc, char **argv)
{
    struct service service = {0};
    const GOptionEntry entries[] = {
        {"user", 0, 0, G_OPTION_ARG_NONE, &service.for_user, "A unit of your own manager", NULL},
        {0},
    };
    g_auto(GStrv) environment = flags_parse(&verb_service, entries, &argc, &argv);

    if (argc != 3 || !(g_str_equal(argv[1], "enable") || g_str_equal(argv[1], "disable")))
        return cli_usage_error(&verb_service, "expected 'enable UNIT' or 'disable UNIT'");

    g_autofree char *name = service_name(argv[2]);

    if (!name)
        return cli_usage_error(&verb_service, "'%.80s' is not the name of a service", argv[2]);

    g_autoptr(GHashTable) properties = manager_show(service.for_user, name);

    service.properties = properties;

    /* systemd reads drop-ins under an alias too, so one that is there stays the one. */
    g_autofree char *as_given = manager_drop_in_path(service.for_user, name);
    g_autofree char *resolved = resolve_alias(&service, name);
    g_autofree char *drop_in = manager_drop_in_path(service.for_user, resolved);

    service.name = resolved;
    service.drop_in = g_file_test(as_given, G_FILE_TEST_EXISTS) ? as_given : drop_in;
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
