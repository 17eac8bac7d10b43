#include "daemon/whitelist/store.h"

#include "daemon/base/log.h"
#include "daemon/whitelist/file.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <unistd.h>

#define FILE_NAME "whitelist"
#define DRAFT_NAME "whitelist.new"

enum {
    BATCH_PAGES = 128,
    SAVE_DELAY_MS = 1000,
    RETRY_DELAY_MS = 15000,
    SET_ASIDE_MAX = 1000,
};

struct waiter {
    store_callback *callback;
    void *context;
};

/* While a batch is being written, the worker has this and the store's descriptors to itself. */
struct round {
    uv_work_t work;
    GSList *waiters;
    bool replaces; /* the file is written whole, under another name */
    bool commits;
    uint32_t pages;
    uint32_t next_page;
    int error;
    uint32_t batch_size;
    struct {
        uint32_t number;
        struct slot slots[PAGE_SLOTS];
    } batch[BATCH_PAGES];
};

struct store {
    struct table *table;
    char *path;
    int directory; /* locked. -1 if the whitelist stays in memory, for good */
    int fd;        /* -1 while there is no sound file */
    uint32_t committed_pages;
    char *error;
    uv_timer_t timer;
    bool saving;
    GSList *waiters; /* for the next round */
    bool changed;    /* since the last round began */
    struct waiter closer;
    struct round round;
};

static void start_round(uv_timer_t *timer);

static void close_fd(int *fd)
{
    if (*fd >= 0)
        close(*fd);
    *fd = -1;
}

static void set_error(struct store *store, const char *cause)
{
    if (!cause && store->error)
        daemon_log("the whitelist is being saved again");

    char *error = cause ? g_strdup_printf("%s: %s", store->path, cause) : NULL;

    if (error && g_strcmp0(error, store->error) != 0)
        daemon_log("cannot save the whitelist: %s", error);
    g_free(store->error);
    store->error = error;
}

static void schedule(struct store *store)
{
    if (store->saving)
        return;
    if (store->waiters || store->closer.callback)
        uv_timer_start(&store->timer, start_round, 0, 0);
    else if (store->changed && !uv_is_active((uv_handle_t *)&store->timer))
        uv_timer_start(&store->timer, start_round, store->error ? RETRY_DELAY_MS : SAVE_DELAY_MS,
                       0);
}

static int write_batch(struct store *store, const struct round *round)
{
    int error = 0;

    if (store->fd < 0) {
        unlinkat(store->directory, DRAFT_NAME, 0);
        store->fd =
            openat(store->directory, DRAFT_NAME, O_RDWR | O_CREAT | O_EXCL | O_CLOEXEC, 0600);
    }
    if (store->fd < 0)
        return errno;
    for (uint32_t i = 0; i < round->batch_size && !error; i++)
        error = file_write_page(store->fd, round->batch[i].number, round->batch[i].slots);
    return error;
}

static int commit(const struct store *store, const struct round *round)
{
    int error = file_commit(store->fd, round->pages);

    if (error || !round->replaces)
        return error;
    if (renameat(store->directory, DRAFT_NAME, store->directory, FILE_NAME) != 0 ||
        fsync(store->directory) != 0)
        return errno;
    return 0;
}

static void work(uv_work_t *request)
{
    struct store *store = request->data;
    struct round *round = &store->round;

    round->error = write_batch(store, round);
    if (!round->error && round->commits && round->next_page == round->pages)
        round->error = commit(store, round);
    if (round->error && round->replaces) {
        close_fd(&store->fd);
        unlinkat(store->directory, DRAFT_NAME, 0);
    }
}

static void mark_all_dirty(struct table *table)
{
    for (uint32_t page = 0; page < table->pages; page++)
        table->dirty[page] = true;
}

static void release(uv_handle_t *timer)
{
    struct store *store = timer->data;

    close_fd(&store->fd);
    close_fd(&store->directory);
    store->closer.callback(store->closer.context, store->error);
    g_free(store->error);
    g_free(store->path);
    g_free(store);
}

static void end_round(struct store *store)
{
    const struct round *round = &store->round;

    for (GSList *link = round->waiters; link; link = link->next) {
        const struct waiter *waiter = link->data;

        waiter->callback(waiter->context, store->error);
    }
    g_slist_free_full(round->waiters, g_free);
    store->saving = false;
    if (store->closer.callback && !store->waiters && (!store->changed || store->error))
        uv_close((uv_handle_t *)&store->timer, release);
    else
        schedule(store);
}

static void after_work(uv_work_t *request, int status);

static void queue_batch(struct store *store)
{
    struct round *round = &store->round;
    struct table *table = store->table;

    round->batch_size = 0;
    while (round->next_page < round->pages && round->batch_size < BATCH_PAGES) {
        uint32_t page = round->next_page++;

        if (!table->dirty[page])
            continue;
        table->dirty[page] = false;
        round->batch[round->batch_size].number = page;
        memcpy(round->batch[round->batch_size++].slots, &table->slots[(size_t)page * PAGE_SLOTS],
               sizeof round->batch->slots);
    }
    round->work.data = store;
    uv_queue_work(store->timer.loop, &round->work, work, after_work);
}

static void after_work(uv_work_t *request, int status G_GNUC_UNUSED)
{
    struct store *store = request->data;
    const struct round *round = &store->round;

    if (round->error) {
        /* After a failed sync, the kernel may have dropped pages that it had accepted. */
        mark_all_dirty(store->table);
        store->changed = true;
        set_error(store, g_strerror(round->error));
    } else if (round->next_page < round->pages) {
        queue_batch(store);
        return;
    } else {
        store->committed_pages = round->pages;
        set_error(store, NULL);
    }
    end_round(store);
}

static bool was_deleted(int fd)
{
    struct stat status;

    return fstat(fd, &status) == 0 && status.st_nlink == 0;
}

static void start_round(uv_timer_t *timer)
{
    struct store *store = timer->data;
    struct round *round = &store->round;

    store->saving = true;
    store->changed = false;
    round->waiters = g_slist_reverse(g_steal_pointer(&store->waiters));
    if (store->directory < 0) {
        end_round(store);
        return;
    }
    if (store->fd >= 0 && was_deleted(store->fd))
        close_fd(&store->fd);
    round->replaces = store->fd < 0;
    round->pages = store->table->pages;
    round->next_page = 0;
    round->commits =
        round->replaces || round->waiters || store->error || round->pages != store->committed_pages;
    if (round->replaces)
        mark_all_dirty(store->table);
    queue_batch(store);
}

static void stay_in_memory(struct store *store, const char *cause)
{
    set_error(store, cause);
    close_fd(&store->fd);
    close_fd(&store->directory);
}

/* A second name, so that a kill before the salvage is saved leaves the file to be read again. */
static bool give_name(int directory, const char *name)
{
    return linkat(directory, FILE_NAME, directory, name, 0) == 0 ||
           (errno != EEXIST &&
            renameat2(directory, FILE_NAME, directory, name, RENAME_NOREPLACE) == 0);
}

static void set_aside(struct store *store, const char *problem)
{
    close_fd(&store->fd);
    for (int number = 1; number <= SET_ASIDE_MAX; number++) {
        g_autofree char *name = g_strdup_printf(FILE_NAME ".damaged-%d", number);

        if (give_name(store->directory, name)) {
            daemon_log("%s is damaged: %s. It is set aside as %s; entries recovered: %u",
                       store->path, problem, name, store->table->count);
            uv_timer_start(&store->timer, start_round, 0, 0);
            return;
        }
        if (errno != EEXIST)
            break;
    }

    g_autofree char *cause =
        g_strdup_printf("%s, and it cannot be set aside: %s", problem, g_strerror(errno));

    stay_in_memory(store, cause);
}

static void load(struct store *store)
{
    g_autofree char *problem = NULL;

    store->fd = openat(store->directory, FILE_NAME, O_RDWR | O_NOFOLLOW | O_CLOEXEC);
    if (store->fd < 0) {
        if (errno != ENOENT)
            stay_in_memory(store, g_strerror(errno));
        return;
    }
    switch (file_load(store->fd, store->table, &problem)) {
    case FILE_SOUND:
        store->committed_pages = store->table->pages;
        break;
    case FILE_DAMAGED:
        set_aside(store, problem);
        break;
    case FILE_UNREADABLE:
        stay_in_memory(store, problem);
        break;
    }
}

struct store *store_open(uv_loop_t *loop, const char *directory, struct table *table)
{
    struct store *store = g_new0(struct store, 1);

    store->table = table;
    store->path = g_build_filename(directory, FILE_NAME, NULL);
    store->directory = store->fd = -1;
    store->timer.data = store;
    uv_timer_init(loop, &store->timer);
    if (g_mkdir_with_parents(directory, 0700) == 0)
        store->directory = open(directory, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (store->directory < 0)
        stay_in_memory(store, g_strerror(errno));
    else if (flock(store->directory, LOCK_EX | LOCK_NB) != 0 && errno == EWOULDBLOCK)
        stay_in_memory(store, "another daemon is using it; give each its own --state-dir");
    else
        load(store);
    return store;
}

void store_close(struct store *store, store_callback *closed, void *context)
{
    store->closer = (struct waiter){closed, context};
    schedule(store);
}

void store_notice(struct store *store)
{
    store->changed = true;
    schedule(store);
}

void store_sync(struct store *store, store_callback *callback, void *context)
{
    struct waiter waiter = {callback, context};

    store->waiters = g_slist_prepend(store->waiters, g_memdup2(&waiter, sizeof waiter));
    schedule(store);
}

const char *store_error(const struct store *store)
{
    return store->error;
}
