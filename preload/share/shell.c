#include "preload/share/shell.h"

#include "preload/base/memory.h"
#include "preload/share/environment.h"
#include "preload/share/launch.h"
#include "preload/share/self.h"
#include "preload/state/descriptor.h"
#include "preload/state/log.h"

#include <alloca.h>
#include <errno.h>
#include <string.h>
#include <unistd.h>

#define SHELL "/bin/sh"
#define QUOTED_QUOTE "'\\''"

static char *put_quoted(char *out, const char *text)
{
    *out++ = '\'';
    for (; *text; text++)
        out = *text == '\'' ? stpcpy(out, QUOTED_QUOTE) : mempcpy(out, text, 1);
    return stpcpy(out, "' ");
}

/* The first shell lacks the variables, but touches no socket before it becomes the second. */
static int rewrite(struct shell_launch *shell, const struct additions *additions)
{
    static const char middle[] = "exec " SHELL " -c -- ";
    size_t size = sizeof middle + strlen(shell->command) + sizeof "sh";

    for (size_t i = 0; i < additions->count; i++)
        size += strlen(additions->variables[i]) + 1;

    char *out = shell->rewritten = scratch_take(size * strlen(QUOTED_QUOTE));
    if (!out)
        return -ENOMEM;
    for (size_t i = 0; i < additions->count; i++) {
        const char *variable = additions->variables[i];
        size_t name_size = strcspn(variable, "=") + 1;

        out = put_quoted(mempcpy(out, variable, name_size), variable + name_size);
    }
    stpcpy(put_quoted(stpcpy(out, middle), shell->command), "sh");
    shell->command = shell->rewritten;
    return 0;
}

static int complete_environment(struct shell_launch *shell)
{
    struct additions additions = environment_dropped(environ);
    bool preloaded = self_is_preloaded_by(environ);
    bool wanted = !preloaded && (shell->list.count > 0 || environment_binds());
    size_t size = wanted ? self_variable_size(environ) : 0;

    if (size > 0) {
        additions.variables[additions.count] = alloca(size);
        self_put_variable(additions.variables[additions.count++], environ, !environment_binds());
    } else if (!preloaded && shell->list.needs_library) {
        warn_of_program(SHELL);
        return -EPROTO;
    } else if (!preloaded) {
        launch_retract_channels(NULL);
        if (environment_binds())
            log_unwrapped(SHELL, "cannot reach libinspace.so");
    }
    return additions.count > 0 ? rewrite(shell, &additions) : 0;
}

int shell_launch_begin(struct shell_launch *shell, const char *command)
{
    *shell =
        (struct shell_launch){.list = exec_list_begin(PRIVATE_FLOOR, false), .command = command};
    if (!command)
        return 0;
    if (launch_prepare_sockets())
        exec_list_add_inherited(&shell->list, NULL);

    int result = shell->list.count > 0 ? exec_list_seal(&shell->list, NULL) : shell->list.error;
    return result < 0 ? result : complete_environment(shell);
}

void shell_launch_end(void *shell)
{
    exec_list_discard(&((struct shell_launch *)shell)->list);
    scratch_give(((struct shell_launch *)shell)->rewritten);
}
