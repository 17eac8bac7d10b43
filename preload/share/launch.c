#include "preload/share/launch.h"

#include "preload/base/memory.h"
#include "preload/base/process.h"
#include "preload/open/handshake.h"
#include "preload/share/actions.h"
#include "preload/share/program.h"
#include "preload/share/self.h"
#include "preload/state/descriptor.h"
#include "preload/state/log.h"

#include <alloca.h>
#include <string.h>
#include <unistd.h>

static int spawn(const struct launch *call, const struct exec_list *list)
{
    posix_spawn_file_actions_t actions;
    int result = actions_spare(call->actions, list, &actions);

    if (result < 0)
        return result;
    result = (call->searches ? REAL(posix_spawnp) : REAL(posix_spawn))(
        call->pid, call->path, &actions, call->attributes, call->arguments, call->environment);
    actions_free(&actions);
    return -result;
}

static int start(const struct launch *call, const struct exec_list *list)
{
    if (call->spawns)
        return spawn(call, list);
    return (int)CAUGHT((call->searches ? REAL(execvpe) : REAL(execve))(call->path, call->arguments,
                                                                       call->environment));
}

/* On the stack, as the child of vfork would leave any other memory behind in its parent. */
static int start_with(struct launch call, const struct exec_list *list, char *variable,
                      bool replaces)
{
    size_t count = 0;

    while (call.environment && call.environment[count])
        count++;

    char **environment = alloca((count + 2) * sizeof *environment);
    char **end = environment;
    for (size_t i = 0; i < count; i++)
        if (!replaces || strncmp(call.environment[i], variable, strlen(PRELOAD_VARIABLE)) != 0)
            *end++ = call.environment[i];
    end[0] = variable;
    end[1] = NULL;
    call.environment = environment;
    return start(&call, list);
}

static int start_with_guest(const struct launch *call, const struct exec_list *list, size_t size)
{
    char *variable = alloca(size);

    self_put_variable(variable, call->environment);
    return start_with(*call, list, variable, true);
}

/* The relay has the library built in. A second, empty LD_PRELOAD keeps another copy out. */
static int start_relay(struct launch call, const struct exec_list *list)
{
    call.path = self_relay();
    call.searches = false;
    return start_with(call, list, PRELOAD_VARIABLE, false);
}

static int refuse(const char *path)
{
    warn_of_program(path);
    return -EPROTO;
}

static int choose_way(const struct launch *call, struct exec_list *list)
{
    char found[PATH_MAX];
    const char *path = call->searches ? program_find(call->path, found) : call->path;
    bool unseen = path[0] != '/' && actions_change_directory(call->actions);
    bool loads = !unseen && !program_ignores_preload(path);
    bool preloaded = loads && self_is_preloaded_by(call->environment);
    size_t guest_size = loads && !preloaded ? self_variable_size(call->environment) : 0;
    bool relayed = !preloaded && guest_size == 0;

    /* A listener can do without: its SYN-Us go unanswered, and clients fall back. */
    if (relayed && !self_relay())
        return list->has_connections ? refuse(path) : PASS;

    int result = exec_list_seal(list, relayed ? path : NULL);
    if (result < 0)
        return result;
    if (relayed)
        return start_relay(*call, list);
    return preloaded ? start(call, list) : start_with_guest(call, list, guest_size);
}

/* Also sends any SYN-U that waits for a first write, as only our session could release it. */
static bool prepare_sockets(void)
{
    bool any = false;

    for (int fd = table_next(0); fd >= 0; fd = table_next(fd + 1)) {
        struct sock *sock = table_intercepts(fd) ? sock_hold(fd) : NULL;

        if (!sock)
            continue;
        any = true;
        if (sock_phase(sock) == PHASE_DEFERRED && !process_is_vfork_child())
            handshake_release(sock, NULL, 0);
        sock_release(sock);
    }
    return any;
}

int launch(const struct launch *call)
{
    int floor = actions_floor(call->actions);

    if (!call->path || !prepare_sockets())
        return PASS;

    struct exec_list list = exec_list_begin(floor > PRIVATE_FLOOR ? floor : PRIVATE_FLOOR);
    exec_list_add_inheritable(&list);
    actions_add_sources(call->actions, &list);

    int result = list.error ? list.error : list.count ? choose_way(call, &list) : PASS;
    exec_list_discard(&list);
    return result;
}

static char *put_quoted(char *out, const char *text)
{
    *out++ = '\'';
    for (; *text; text++)
        out = *text == '\'' ? stpcpy(out, "'\\''") : mempcpy(out, text, 1);
    return stpcpy(out, "'");
}

/* The first shell lacks the library, but touches no socket before it becomes the second. */
static int add_guest(struct shell_launch *shell)
{
    static const char middle[] = " exec /bin/sh -c -- ";
    size_t size = self_variable_size(environ);
    size_t quoted_size = strlen("'\\''") * (size + strlen(shell->command) + 1);

    if (size == 0)
        return shell->list.has_connections ? refuse("/bin/sh") : 0;
    shell->rewritten = scratch_take(quoted_size + sizeof middle + sizeof " sh" + size);
    if (!shell->rewritten)
        return -ENOMEM;

    char *variable = shell->rewritten + quoted_size + sizeof middle + sizeof " sh";
    self_put_variable(variable, environ);

    char *end = stpcpy(shell->rewritten, PRELOAD_VARIABLE);
    end = stpcpy(put_quoted(end, variable + strlen(PRELOAD_VARIABLE)), middle);
    stpcpy(put_quoted(end, shell->command), " sh");
    shell->command = shell->rewritten;
    return 0;
}

int shell_launch_begin(struct shell_launch *shell, const char *command)
{
    *shell = (struct shell_launch){.list = exec_list_begin(PRIVATE_FLOOR), .command = command};
    if (command && prepare_sockets())
        exec_list_add_inheritable(&shell->list);
    if (shell->list.count == 0)
        return shell->list.error;

    int result = exec_list_seal(&shell->list, NULL);
    return result < 0 || self_is_preloaded_by(environ) ? result : add_guest(shell);
}

void shell_launch_end(void *shell)
{
    exec_list_discard(&((struct shell_launch *)shell)->list);
    scratch_give(((struct shell_launch *)shell)->rewritten);
}
