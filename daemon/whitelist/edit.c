#include "daemon/whitelist/edit.h"

#include "daemon/base/handle.h"
#include "daemon/whitelist/update.h"

enum {
    SLICE_STEPS = 1024,
    SWEEP_INTERVAL_MS = 60 * 1000,
};

/* Does a small, fixed amount of work. False when there is none left. */
typedef bool edit_step(struct whitelist *whitelist, struct edit *edit);

struct edit {
    edit_step *step;
    uint32_t position; /* in the table, or in `changes` */
    GArray *changes;
    uint32_t new_pins;
    bool pins_too;
    bool publishes;
    bool durable;
    uint32_t changed;
    char *error;
    edit_callback *callback;
    void *context;
};

struct editor {
    struct whitelist *whitelist;
    GQueue edits;
    uv_idle_t idle;
    uv_timer_t sweep_timer;
};

static void edit_free(void *data)
{
    struct edit *edit = data;

    if (edit->changes)
        g_array_unref(edit->changes);
    g_free(edit->error);
    g_free(edit);
}

static void conclude(void *context, const char *storage_error)
{
    struct edit *edit = context;

    if (storage_error && !edit->error)
        edit->error = g_strdup_printf("cannot save the whitelist: %s\nThe change is in force, but "
                                      "is lost if the daemon stops before it can save.",
                                      storage_error);
    if (edit->callback)
        edit->callback(edit->context, edit->changed, edit->error);
    edit_free(edit);
}

static void run_slice(uv_idle_t *idle)
{
    struct editor *editor = idle->data;
    struct edit *edit = g_queue_peek_head(&editor->edits);

    for (int i = 0; i < SLICE_STEPS; i++) {
        if (edit->step(editor->whitelist, edit))
            continue;
        g_queue_pop_head(&editor->edits);
        if (g_queue_is_empty(&editor->edits))
            uv_idle_stop(idle);
        if (edit->durable)
            store_sync(editor->whitelist->store, conclude, edit);
        else
            conclude(edit, NULL);
        return;
    }
}

static struct edit *enqueue(struct editor *editor, struct edit edit)
{
    g_queue_push_tail(&editor->edits, g_memdup2(&edit, sizeof edit));
    uv_idle_start(&editor->idle, run_slice);
    return g_queue_peek_tail(&editor->edits);
}

static struct entry *next_slot(struct whitelist *whitelist, struct edit *edit)
{
    if (edit->position == table_slots(&whitelist->table))
        return NULL;
    return table_at(&whitelist->table, edit->position++);
}

static bool trim_step(struct whitelist *whitelist, struct edit *edit G_GNUC_UNUSED)
{
    return whitelist->table.count > whitelist->config->whitelist_size && whitelist_evict(whitelist);
}

static bool sweep_step(struct whitelist *whitelist, struct edit *edit)
{
    struct entry *entry = next_slot(whitelist, edit);
    uint32_t now = whitelist_now();

    if (!entry) {
        edit->step = trim_step;
    } else if (entry->state != HINT_NONE) {
        /* A clock that was once ahead must not leave entries that never expire. */
        entry->confirmed = MIN(entry->confirmed, now);
        if (entry_is_spent(entry, whitelist->config, now))
            whitelist_forget(whitelist, entry);
        else if (edit->publishes)
            whitelist_publish(whitelist, entry);
    }
    return true;
}

static bool flush_step(struct whitelist *whitelist, struct edit *edit)
{
    struct entry *entry = next_slot(whitelist, edit);

    if (entry && entry->state != HINT_NONE && (edit->pins_too || !entry->pinned)) {
        edit->changed += entry_is_live(entry, whitelist->config, whitelist_now());
        whitelist_forget(whitelist, entry);
    }
    return entry != NULL;
}

static const struct admin_entry *next_change(struct edit *edit)
{
    if (edit->position == edit->changes->len)
        return NULL;
    return &g_array_index(edit->changes, struct admin_entry, edit->position++);
}

static bool apply_step(struct whitelist *whitelist, struct edit *edit)
{
    const struct admin_entry *change = next_change(edit);

    if (!change)
        return false;

    struct entry *entry = table_find(&whitelist->table, &change->server);
    struct entry changed = entry ? *entry : (struct entry){.server = change->server};

    if (change->state == HINT_NONE && entry) {
        edit->changed += entry_is_live(entry, whitelist->config, whitelist_now());
        whitelist_forget(whitelist, entry);
    } else if (change->state != HINT_NONE && (change->pinned || !changed.pinned)) {
        entry_assign(&changed, change->state, change->pinned, whitelist_now());
        if (whitelist_put(whitelist, entry, &changed))
            edit->changed++;
        else if (change->pinned)
            edit->error = g_strdup_printf("out of memory after %u entries", edit->changed);
    }
    return !edit->error;
}

/* Only edits change pins, one edit at a time, so this count still holds when they are applied. */
static bool count_step(struct whitelist *whitelist, struct edit *edit)
{
    const struct admin_entry *change = next_change(edit);
    uint32_t capacity = whitelist->config->whitelist_size;

    if (change) {
        const struct entry *entry = table_find(&whitelist->table, &change->server);

        edit->new_pins += change->pinned && !(entry && entry->pinned);
    } else if (edit->new_pins > 0 && whitelist->pins + edit->new_pins > capacity) {
        edit->error = g_strdup_printf("that would make %u pins, but whitelist-size is %u; nothing "
                                      "was changed",
                                      whitelist->pins + edit->new_pins, capacity);
    } else {
        edit->step = apply_step;
        edit->position = 0;
        edit->durable = true;
    }
    return !edit->error;
}

struct edit *whitelist_apply(struct whitelist *whitelist, GArray *changes, edit_callback *callback,
                             void *context)
{
    setbacks_clear(whitelist->setbacks);
    struct edit edit = {
        .step = count_step, .changes = changes, .callback = callback, .context = context};

    return enqueue(whitelist->editor, edit);
}

struct edit *whitelist_flush(struct whitelist *whitelist, bool pins_too, edit_callback *callback,
                             void *context)
{
    setbacks_clear(whitelist->setbacks);
    struct edit edit = {
        .step = flush_step,
        .pins_too = pins_too,
        .durable = true,
        .callback = callback,
        .context = context,
    };

    return enqueue(whitelist->editor, edit);
}

void edit_disown(struct edit *edit)
{
    edit->callback = NULL;
}

void editor_review(struct editor *editor)
{
    enqueue(editor, (struct edit){.step = sweep_step, .publishes = true});
}

static void sweep(uv_timer_t *timer)
{
    enqueue(timer->data, (struct edit){.step = sweep_step});
}

struct editor *editor_new(uv_loop_t *loop, struct whitelist *whitelist)
{
    struct editor *editor = g_new0(struct editor, 1);

    editor->whitelist = whitelist;
    editor->idle.data = editor;
    editor->sweep_timer.data = editor;
    uv_idle_init(loop, &editor->idle);
    uv_timer_init(loop, &editor->sweep_timer);
    uv_timer_start(&editor->sweep_timer, sweep, SWEEP_INTERVAL_MS, SWEEP_INTERVAL_MS);
    return editor;
}

static void close_timer(uv_handle_t *idle)
{
    struct editor *editor = idle->data;

    uv_close((uv_handle_t *)&editor->sweep_timer, handle_free_data);
}

void editor_free(struct editor *editor)
{
    g_queue_clear_full(&editor->edits, edit_free);
    uv_timer_stop(&editor->sweep_timer);
    uv_close((uv_handle_t *)&editor->idle, close_timer);
}

static bool describe(const struct whitelist *whitelist, const struct entry *entry,
                     struct admin_entry *out)
{
    if (!entry || !entry_is_live(entry, whitelist->config, whitelist_now()))
        return false;
    *out = (struct admin_entry){
        .server = entry->server,
        .state = entry->state,
        .pinned = entry->pinned,
        .rtt_us = entry->rtt_us,
        .hits = entry->hits,
        .since = entry->since,
        .expiry = (uint32_t)MIN(entry_expiry(entry, whitelist->config), UINT32_MAX),
    };
    return true;
}

bool whitelist_describe(const struct whitelist *whitelist, const struct endpoint *server,
                        struct admin_entry *out)
{
    return describe(whitelist, table_find(&whitelist->table, server), out);
}

bool whitelist_walk(const struct whitelist *whitelist, uint32_t *slot, struct admin_entry *out,
                    size_t *count)
{
    const struct table *table = &whitelist->table;
    size_t end = MIN(*slot + *count, table_slots(table));

    if (*slot >= end)
        return false;
    for (*count = 0; *slot < end; ++*slot)
        *count += describe(whitelist, table_at(table, *slot), &out[*count]);
    return true;
}

void whitelist_summarise(const struct whitelist *whitelist, struct admin_summary *summary)
{
    const char *error = store_error(whitelist->store);

    summary->entries = whitelist->table.count;
    summary->pins = whitelist->pins;
    summary->capacity = whitelist->config->whitelist_size;
    summary->evictions = whitelist->evictions;
    g_strlcpy(summary->storage_error, error ? error : "", sizeof summary->storage_error);
}
