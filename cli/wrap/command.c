#include "cli/wrap/command.h"

#include "cli/cli.h"
#include "cli/program/program.h"
#include "cli/wrap/environment.h"
#include "cli/wrap/flags.h"

#include <errno.h>
#include <unistd.h>

static bool must_encrypt(const struct settings *settings)
{
    return settings_encryption(settings) >= INSPACE_ENCRYPT_REQUIRE;
}

static bool report_shut_out(const char *cause, const char *cannot, GStrv environment)
{
    const struct settings *settings = environment_settings(environment);
    bool allowed = !settings_forbid_fallback(settings);

    if (allowed)
        cli_warn("warning: %s, so the library %s take effect in it: expect plain TCP", cause,
                 cannot);
    else
        cli_warn("refused: %s, so the library %s take effect in it, and %s is required", cause,
                 cannot, must_encrypt(settings) ? "encryption" : "an upgrade");
    return allowed;
}

static bool report_bypass(const char *cause, GStrv environment)
{
    bool allowed = flags_force || !must_encrypt(environment_settings(environment));

    if (allowed)
        cli_warn("warning: %s\nThe library cannot see those. If they are made on a TCP socket, "
                 "expect plain TCP or wrong data.",
                 cause);
    else
        cli_warn("refused: %s\nWhat it sends that way would not be encrypted. If it makes none of "
                 "them on a TCP socket, use --force.",
                 cause);
    return allowed;
}

bool command_may_run_plain(const char *cause, GStrv environment)
{
    return report_shut_out(cause, "cannot", environment);
}

bool command_may_go_unchecked(const char *cause, GStrv environment)
{
    const struct settings *settings = environment_settings(environment);
    bool allowed = flags_force || !must_encrypt(settings);

    if (settings_forbid_fallback(settings))
        cli_warn("%s: %s, so it is not known whether the library can take effect in it%s",
                 allowed ? "warning" : "refused", cause,
                 allowed ? "" : "\nIf `inspace doctor PROGRAM` passes where it runs, use --force.");
    return allowed;
}

static bool admit_program(const struct program *program, GStrv *environment)
{
    if (program->needs_asan)
        environment_allow_asan(environment);
    if (environment_is_off(*environment))
        return true;
    if (program->shut_out)
        return report_shut_out(program->shut_out, program->is_unreadable ? "may not" : "cannot",
                               *environment);
    return !program->bypass || report_bypass(program->bypass, *environment);
}

bool command_admit(const char *command, GStrv *environment)
{
    g_auto(GStrv) questions = environment_questions(*environment);
    struct program program = command ? program_examine(command, *environment) : (struct program){0};

    for (char **question = questions; *question; question++)
        cli_warn("warning: %s", *question);

    bool admitted = admit_program(&program, environment);

    program_clear(&program);
    return admitted;
}

int command_exec(char **argv, char **environment)
{
    cli_disclaim_children();
    execvpe(argv[0], argv, environment);

    int error = errno;

    cli_warn("cannot run '%s': %s", argv[0], g_strerror(error));
    return error == ENOENT ? STATUS_NOT_FOUND : STATUS_CANNOT_EXECUTE;
}
