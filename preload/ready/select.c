/* select, by way of poll. */
#include "preload/base/memory.h"
#include "preload/base/sys.h"
#include "preload/ready/poll.h"
#include "preload/state/timer.h"

#include <fcntl.h>
#include <string.h>

enum {
    SMALL_COUNT = 32,
};

static const short asked_for[SELECT_SETS] = {POLLIN, POLLOUT, POLLPRI};
static const short satisfied_by[SELECT_SETS] = {POLLIN | POLLHUP | POLLERR, POLLOUT | POLLERR,
                                                POLLPRI};

/* The FD_ macros refuse numbers past FD_SETSIZE, which programs with larger sets do use. */
static fd_mask *word_of(fd_set *set, int fd)
{
    return (fd_mask *)set + fd / NFDBITS;
}

static fd_mask bit_of(int fd)
{
    return (fd_mask)(1UL << (fd % NFDBITS));
}

/* The first descriptor from `fd` on that is in any set, or `count`. */
static int next_member(int fd, int count, fd_set *const sets[SELECT_SETS])
{
    for (; fd < count; fd += NFDBITS - fd % NFDBITS) {
        unsigned long word = 0;

        for (int set = 0; set < SELECT_SETS; set++)
            word |= sets[set] ? (unsigned long)*word_of(sets[set], fd) : 0;
        word >>= fd % NFDBITS;
        if (word)
            return (int)size_min((size_t)fd + (size_t)__builtin_ctzl(word), (size_t)count);
    }
    return count;
}

/*
 * Some programs pass getdtablesize() with sets of FD_SETSIZE. The kernel reads no further than its
 * descriptor table goes, and nor may we.
 */
static int clamp(int count)
{
    if (count <= FD_SETSIZE || kernel(fcntl, count - 1, F_GETFD) >= 0)
        return count;

    int reach = FD_SETSIZE;
    while (reach < count && (table_next(reach) >= 0 || kernel(fcntl, reach, F_GETFD) >= 0))
        reach *= 2;
    return count < reach ? count : reach;
}

bool select_needs_us(int count, fd_set *const sets[SELECT_SETS])
{
    if (count < 0)
        return false;
    count = clamp(count);
    for (int fd = next_member(0, count, sets); fd < count; fd = next_member(fd + 1, count, sets))
        if (table_intercepts(fd))
            return true;
    return timers_due() != NEVER;
}

static nfds_t list_members(int count, fd_set *const sets[SELECT_SETS], struct pollfd *out)
{
    nfds_t members = 0;

    for (int fd = next_member(0, count, sets); fd < count; fd = next_member(fd + 1, count, sets)) {
        struct pollfd entry = {.fd = fd};

        for (int set = 0; set < SELECT_SETS; set++)
            if (sets[set] && (*word_of(sets[set], fd) & bit_of(fd)))
                entry.events = (short)(entry.events | asked_for[set]);
        if (out)
            out[members] = entry;
        members++;
    }
    return members;
}

static bool is_ready(const struct pollfd *entry, int set)
{
    return (entry->events & asked_for[set]) && (entry->revents & satisfied_by[set]);
}

/* poll reports a hang-up unasked. One that satisfies no set is left out from then on. */
static int count_ready(struct pollfd *entries, nfds_t members)
{
    int ready = 0;

    for (struct pollfd *entry = entries; entry < entries + members; entry++) {
        int before = ready;

        if (entry->revents & POLLNVAL)
            return -EBADF;
        for (int set = 0; set < SELECT_SETS; set++)
            ready += is_ready(entry, set);
        if (entry->revents && ready == before)
            *entry = (struct pollfd){.fd = -1};
    }
    return ready;
}

static void fill_sets(int count, fd_set *const sets[SELECT_SETS], const struct pollfd *entries,
                      nfds_t members)
{
    for (int set = 0; set < SELECT_SETS; set++) {
        if (!sets[set])
            continue;
        memset(sets[set], 0, ((size_t)count + NFDBITS - 1) / NFDBITS * sizeof(fd_mask));
        for (const struct pollfd *entry = entries; entry < entries + members; entry++)
            if (is_ready(entry, set))
                *word_of(sets[set], entry->fd) |= bit_of(entry->fd);
    }
}

int select_ours(int count, fd_set *const sets[SELECT_SETS], int64_t deadline, const sigset_t *mask)
{
    struct pollfd small[SMALL_COUNT];
    int result;

    count = clamp(count);

    nfds_t members = list_members(count, sets, NULL);
    struct pollfd *entries = members <= SMALL_COUNT ? small : scratch_take(members * sizeof *small);
    if (!entries)
        return -ENOMEM;
    members = list_members(count, sets, entries);
    while ((result = poll_ours(entries, members, deadline, mask)) > 0 &&
           (result = count_ready(entries, members)) == 0)
        continue;
    if (result >= 0)
        fill_sets(count, sets, entries, members);
    if (entries != small)
        scratch_give(entries);
    return result;
}
