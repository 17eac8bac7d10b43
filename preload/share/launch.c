#include "preload/share/launch.h"

#include "preload/base/process.h"
#include "preload/open/handshake.h"
#include "preload/share/channel.h"
#include "preload/share/environment.h"
#include "preload/share/self.h"
#include "preload/share/substitute.h"
#include "preload/state/descriptor.h"
#include "preload/state/log.h"

#include <alloca.h>
#include <string.h>

struct plan {
    struct launch call;
    struct program found; /* after any search */
    struct exec_list *list;
    struct additions additions;
};

static int start_with_gifts(struct launch call, struct gifts gifts)
{
    posix_spawn_file_actions_t actions;
    int result = actions_extend(call.actions, gifts, &actions);

    if (result < 0)
        return result;
    call.actions = &actions;
    result = call.start(&call);
    actions_free(&actions);
    return result;
}

static int start_with_list(struct plan *plan, const struct program *for_relay)
{
    int result = exec_list_seal(plan->list, for_relay);

    if (result < 0)
        return result;
    return plan->call.spawns ? start_with_gifts(plan->call, exec_list_as_gifts(plan->list))
                             : plan->call.start(&plan->call);
}

/* The relay has the library built in. A second, empty LD_PRELOAD keeps another copy out. */
static int start_relay(struct plan *plan, char **end_of_environment)
{
    int error = program_check(&plan->found);

    if (error)
        return error;
    end_of_environment[0] = PRELOAD_VARIABLE;
    end_of_environment[1] = NULL;
    plan->call.program = (struct program){AT_FDCWD, self_relay(), 0};
    plan->call.searches = false;
    return start_with_list(plan, &plan->found);
}

static int start_with_substitutes(struct plan *plan)
{
    const struct launch *call = &plan->call;
    struct substitutes all;

    exec_list_discard(plan->list);

    int result = substitutes_begin(&all, call->actions, plan->list->floor);
    if (result == 0 && !call->spawns)
        result = substitutes_put_in_place(&all);
    if (result < 0) {
        warn_of_program(plan->found.path);
        result = -EPROTO;
    } else {
        result =
            call->spawns ? start_with_gifts(*call, substitutes_as_gifts(&all)) : call->start(call);
    }
    substitutes_end(&all);
    return result;
}

/* On the stack, as the child of vfork would leave any other memory behind in its parent. */
static int start(struct plan plan, bool entered)
{
    char *const *given = plan.call.environment;

    if (plan.additions.count == 0 && plan.list->count == 0)
        return plan.call.start(&plan.call);

    char **environment =
        alloca((environment_room(given, &plan.additions) + 1) * sizeof *environment);
    char **end = environment_merge(environment, given, &plan.additions);

    plan.call.environment = environment;
    if (plan.list->count == 0)
        return plan.call.start(&plan.call);
    if (entered)
        return start_with_list(&plan, NULL);
    return self_relay() ? start_relay(&plan, end) : start_with_substitutes(&plan);
}

/* exec fails for a missing file, and an unknown format is given to the shell. */
static bool loads_preloads(enum executable_verdict verdict)
{
    return verdict == EXECUTABLE_PRELOADS || verdict == EXECUTABLE_MISSING ||
           verdict == EXECUTABLE_UNKNOWN;
}

/* A static program's children may load it, but another loader would choke on it. */
static bool wants_library(const struct exec_list *list, enum executable_verdict verdict)
{
    if (environment_binds())
        return verdict != EXECUTABLE_FOREIGN && verdict != EXECUTABLE_OTHER_LIBC;
    return list->count > 0 && loads_preloads(verdict);
}

static int carry_out(const struct launch *call, struct exec_list *list)
{
    struct plan plan = {.call = *call, .found = call->program, .list = list};
    char path[PATH_MAX];
    bool elsewhere = actions_change_directory(call->actions);

    if (call->searches)
        plan.found.path = program_find(call->program.path, elsewhere, path);

    enum executable_verdict verdict = !plan.found.path ? EXECUTABLE_MISSING
                                      : elsewhere && plan.found.path[0] != '/'
                                          ? EXECUTABLE_UNREADABLE
                                          : program_judge(&plan.found);
    bool preloaded = self_is_preloaded_by(call->environment);
    size_t size =
        !preloaded && wants_library(list, verdict) ? self_variable_size(call->environment) : 0;
    bool entered = loads_preloads(verdict) && (preloaded || size > 0);

    plan.additions = environment_dropped(call->environment);
    if (size > 0) {
        char *variable = alloca(size);

        self_put_variable(variable, call->environment, !environment_binds());
        plan.additions.variables[plan.additions.count++] = variable;
    }
    if (!entered && verdict != EXECUTABLE_MISSING) {
        launch_retract_channels(call->actions);
        if (environment_binds() && program_check(&plan.found) == 0)
            log_unwrapped(plan.found.path, loads_preloads(verdict)
                                               ? "cannot reach libinspace.so"
                                               : executable_verdict_text(verdict));
    }
    return start(plan, entered || verdict == EXECUTABLE_MISSING);
}

static void retract_channel(void *unused, int source, int target)
{
    (void)unused, (void)target;
    channel_retract(source);
}

void launch_retract_channels(const posix_spawn_file_actions_t *actions)
{
    if (channels_are_announced())
        actions_each_inherited(actions, true, retract_channel, NULL);
}

/* Also sends any SYN-U that waits for a first write, as only our session could release it. */
bool launch_prepare_sockets(void)
{
    bool any = false;

    for (int fd = table_next(0); fd >= 0; fd = table_next(fd + 1)) {
        struct sock *sock = sock_hold_if_intercepted(fd);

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
    if (!call->program.path)
        return call->start(call);

    int floor = actions_floor(call->actions);
    struct exec_list list =
        exec_list_begin(floor > PRIVATE_FLOOR ? floor : PRIVATE_FLOOR, call->spawns);

    if (launch_prepare_sockets()) {
        /* Programs search PATH by trying, and a socket that is listed counts as shared for good. */
        if (!call->spawns && !call->searches && program_is_missing(&call->program))
            return -ENOENT;
        exec_list_add_inherited(&list, call->actions);
    }

    bool matters = list.count > 0 || environment_binds() || channels_are_announced();
    int result = list.error ? list.error : matters ? carry_out(call, &list) : call->start(call);
    exec_list_discard(&list);
    return result;
}
