/* inspace doctor: checks each thing that an upgrade depends on, and says how to mend it. */
#include "cli/admin.h"
#include "cli/cli.h"
#include "cli/doctor/checks.h"
#include "cli/doctor/round_trip.h"
#include "cli/host.h"
#include "cli/output.h"
#include "common/text.h"

#include <stdio.h>

static const struct {
    const char *name;
    struct finding (*run)(const struct patient *patient);
} checks[] = {
    {"kernel", check_kernel},
    {"capabilities", check_capabilities},
    {"daemon", check_daemon},
    {"self-test", check_self_test},
    {"configuration", check_configuration},
    {"group", check_group},
    {"library", check_library},
    {"settings", check_settings},
    {"connection", check_connection},
    {"host-key", check_host_key},
    {"peers", check_peers},
    {"encryption", check_encryption},
};

static const char *const health_names[] = {"ok", "warning", "failed"};

static void print_finding(const char *check, const struct finding *finding)
{
    static const enum colour colours[] = {COLOUR_GREEN, COLOUR_YELLOW, COLOUR_RED};
    g_autofree char *detail = text_printable(finding->detail);
    g_autofree char *remedy = finding->remedy ? text_printable(finding->remedy) : NULL;

    print_cell(colours[finding->health], 9, health_names[finding->health]);
    print_cell(COLOUR_BOLD, 15, check);
    puts(detail);
    if (remedy)
        printf("%24sTo mend: %s\n", "", remedy);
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
    } else if (reply->header.type == ADMIN_SELF_TEST) {
        patient->self_test = reply->self_test;
        patient->has_self_test = true;
    } else if (reply->header.type == ADMIN_IDENTITY) {
        patient->identity = reply->identity;
        patient->has_identity = true;
    }
    return STATUS_OK;
}

/* Consumes the finding. True if it is a failure. */
static bool report(JsonBuilder *json, const char *check, struct finding finding)
{
    if (cli_options.json)
        put_finding(json, check, &finding);
    else
        print_finding(check, &finding);
    g_free(finding.detail);
    g_free(finding.remedy);
    return finding.health == HEALTH_FAILED;
}

static int run(int argc, char **argv)
{
    gboolean is_round_trip = FALSE;
    const GOptionEntry entries[] = {
        {ROUND_TRIP_FLAG, 0, G_OPTION_FLAG_HIDDEN, G_OPTION_ARG_NONE, &is_round_trip, NULL, NULL},
        {0},
    };

    cli_parse(&verb_doctor, entries, &argc, &argv);
    if (is_round_trip)
        return round_trip_make();

    g_autoptr(JsonBuilder) json = json_builder_new();
    struct patient patient = {.socket_path = cli_socket_path()};

    patient.socket_error = host_try_daemon(patient.socket_path);
    if (patient.socket_error == 0)
        admin_ask(ADMIN_STATUS, NULL, take_summary, &patient);

    json_builder_begin_array(json);
    for (size_t i = 0; i < G_N_ELEMENTS(checks); i++)
        patient.has_failed |= report(json, checks[i].name, checks[i].run(&patient));
    for (int i = 1; i < argc; i++)
        patient.has_failed |= report(json, "program", check_program(argv[i]));
    json_builder_end_array(json);
    if (cli_options.json)
        print_json(json);
    return patient.has_failed ? STATUS_FAILED : STATUS_OK;
}

const struct verb verb_doctor = {
    .name = "doctor",
    .arguments = "[PROGRAM...]",
    .summary = "Check this host, and say how to mend what is wrong",
    .details = "Checks the kernel, the daemon, the library, their settings, the host key and the\n"
               "peers. Makes an Upgraded Connection to itself, and then an encrypted one. Says\n"
               "whether the library can serve each PROGRAM.\n"
               "Exits with 1 if a check fails; a warning does not count.\n"
               "\n"
               "Examples:\n"
               "  inspace doctor\n"
               "  sudo -u www-data inspace doctor --json nginx",
    .run = run,
};
