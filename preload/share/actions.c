#include "preload/share/actions.h"

#include "preload/base/memory.h"

#include <errno.h>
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

struct sparing {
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

void actions_add_sources(const posix_spawn_file_actions_t *actions, struct exec_list *list)
{
    for (int i = 0; i < count(actions); i++)
        if (first(actions)[i].what == DO_DUP2)
            exec_list_add(list, first(actions)[i].fd);
}

static void note_highest(void *context, int fd)
{
    struct sparing *sparing = context;

    sparing->highest = fd > sparing->highest ? fd : sparing->highest;
}

static void note_spared(void *context, int fd)
{
    ((struct sparing *)context)->spared[fd] = true;
}

static void put(struct sparing *sparing, struct action action)
{
    if (action.what != DO_CLOSE || action.fd > sparing->highest || !sparing->spared[action.fd])
        sparing->out[sparing->count++] = action;
}

int actions_spare(const posix_spawn_file_actions_t *actions, const struct exec_list *list,
                  posix_spawn_file_actions_t *out)
{
    struct sparing sparing = {0};
    size_t room = (size_t)count(actions);

    exec_list_each(list, note_highest, &sparing);
    size_t numbers = (size_t)sparing.highest + 1;
    for (int i = 0; i < count(actions); i++)
        room += first(actions)[i].what == DO_CLOSEFROM ? numbers : 0;

    sparing.out = scratch_take(room * sizeof(struct action) + numbers);
    if (!sparing.out)
        return -ENOMEM;
    sparing.spared = memset(sparing.out + room, false, numbers);
    exec_list_each(list, note_spared, &sparing);

    for (int i = 0; i < count(actions); i++) {
        struct action action = first(actions)[i];

        for (; action.what == DO_CLOSEFROM && action.fd <= sparing.highest; action.fd++)
            put(&sparing, (struct action){.what = DO_CLOSE, .fd = action.fd});
        put(&sparing, action);
    }
    *out = (posix_spawn_file_actions_t){
        .__allocated = sparing.count, .__used = sparing.count, .__actions = (void *)sparing.out};
    return 0;
}

void actions_free(posix_spawn_file_actions_t *spared)
{
    scratch_give(spared->__actions);
}
