#include "preload/share/actions.h"

#include "preload/base/memory.h"
#include "preload/base/process.h"
#include "preload/base/real.h"
#include "preload/base/scan.h"
#include "preload/base/table.h"

#include <fcntl.h>
#include <string.h>

/* glibc has no way to read a list back, so this mirrors its struct __spawn_action. */
struct action {
    enum {
        DO_CLOSE,
        DO_DUP2,
        DO_OPEN,
        DO_CHDIR,
        DO_FCHDIR,
        DO_CLOSEFROM
    } what;
    _Alignas(void *) int fd;
    int target; /* of DO_DUP2 */
    void *rest[2];
};

struct tracing {
    const posix_spawn_file_actions_t *actions;
    inheritance_visitor *visit;
    void *context;
};

struct sparing {
    size_t gifts;
    int highest;
    bool *spared; /* for each number up to that */
    struct action *out;
    int count;
};

static const struct action *first(const posix_spawn_file_actions_t *actions)
{
    return actions ? (const struct action *)actions->__actions : NULL;
}

static int count(const posix_spawn_file_actions_t *actions)
{
    return actions ? actions->__used : 0;
}

int actions_floor(const posix_spawn_file_actions_t *actions)
{
    int floor = 0;

    for (int i = 0; i < count(actions); i++) {
        const struct action *action = first(actions) + i;
        int fd = action->what == DO_DUP2   ? action->target
                 : action->what == DO_OPEN ? action->fd
                                           : 0;

        floor = fd >= floor ? fd + 1 : floor;
    }
    return floor;
}

bool actions_change_directory(const posix_spawn_file_actions_t *actions)
{
    for (int i = 0; i < count(actions); i++)
        if (first(actions)[i].what == DO_CHDIR || first(actions)[i].what == DO_FCHDIR)
            return true;
    return false;
}

/* Follows `target` back through the actions. A dup2 on the way clears close-on-exec. */
static void trace(void *context, int target)
{
    const struct tracing *tracing = context;
    bool duplicated = false;
    int fd = target;

    for (int i = count(tracing->actions); i-- > 0;) {
        const struct action *action = first(tracing->actions) + i;

        if (action->what == DO_DUP2 && action->target == fd) {
            fd = action->fd;
            duplicated = true;
        } else if (((action->what == DO_CLOSE || action->what == DO_OPEN) && action->fd == fd) ||
                   (action->what == DO_CLOSEFROM && action->fd <= fd)) {
            return;
        }
    }
    if (duplicated || kernel(fcntl, fd, F_GETFD) == 0)
        tracing->visit(tracing->context, fd, target);
}

void actions_each_inherited(const posix_spawn_file_actions_t *actions, bool everything,
                            inheritance_visitor *visit, void *context)
{
    struct tracing tracing = {actions, visit, context};

    /* The child of vfork has been moving descriptors without telling the table. */
    if (everything || process_is_vfork_child())
        scan_descriptors(trace, &tracing);
    else
        for (int fd = table_next(0); fd >= 0; fd = table_next(fd + 1))
            if (table_intercepts(fd))
                trace(&tracing, fd);
    for (int i = 0; i < count(actions); i++)
        if (first(actions)[i].what == DO_DUP2)
            trace(&tracing, first(actions)[i].target);
}

static void measure(void *context, int source, int target)
{
    struct sparing *sparing = context;

    (void)target;
    sparing->gifts++;
    sparing->highest = source > sparing->highest ? source : sparing->highest;
}

static void note_spared(void *context, int source, int target)
{
    (void)target;
    ((struct sparing *)context)->spared[source] = true;
}

static void put(struct sparing *sparing, struct action action)
{
    if (action.what != DO_CLOSE || action.fd > sparing->highest || !sparing->spared[action.fd])
        sparing->out[sparing->count++] = action;
}

static void give(void *context, int source, int target)
{
    put(context, (struct action){.what = DO_DUP2, .fd = source, .target = target});
}

int actions_extend(const posix_spawn_file_actions_t *actions, struct gifts gifts,
                   posix_spawn_file_actions_t *out)
{
    struct sparing sparing = {0};

    gifts.each(gifts.owner, measure, &sparing);

    size_t room = (size_t)count(actions) + sparing.gifts;
    size_t numbers = (size_t)sparing.highest + 1;
    for (int i = 0; i < count(actions); i++)
        room += first(actions)[i].what == DO_CLOSEFROM ? numbers : 0;

    sparing.out = scratch_take(room * sizeof(struct action) + numbers);
    if (!sparing.out)
        return -ENOMEM;
    sparing.spared = memset(sparing.out + room, false, numbers);
    gifts.each(gifts.owner, note_spared, &sparing);

    for (int i = 0; i < count(actions); i++) {
        struct action action = first(actions)[i];

        for (; action.what == DO_CLOSEFROM && action.fd <= sparing.highest; action.fd++)
            put(&sparing, (struct action){.what = DO_CLOSE, .fd = action.fd});
        put(&sparing, action);
    }
    gifts.each(gifts.owner, give, &sparing);
    *out = (posix_spawn_file_actions_t){
        .__allocated = sparing.count, .__used = sparing.count, .__actions = (void *)sparing.out};
    return 0;
}

void actions_free(posix_spawn_file_actions_t *extended)
{
    scratch_give(extended->__actions);
}
