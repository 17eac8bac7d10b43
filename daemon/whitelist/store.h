/*
 * Keeps a table and its file in step.
 *
 * A *round* saves every dirty page. The loop only copies pages, a batch at a time, and libuv's
 * thread pool does the rest, so a slow disk delays no handshake.
 */
#pragma once

#include "daemon/whitelist/table.h"

#include <uv.h>

struct store;

/* `error` is NULL if all that had changed is on disk. */
typedef void store_callback(void *context, const char *error);

/* Loads what it can into an empty table, which must outlive the store. */
struct store *store_open(uv_loop_t *loop, const char *directory, struct table *table);

/* Saves for the last time, calls back, and is gone. */
void store_close(struct store *store, store_callback *closed, void *context);

/* Has the table's changes saved soon. */
void store_notice(struct store *store);

/* Has them saved now, and durably. Calls back from the loop. */
void store_sync(struct store *store, store_callback *callback, void *context);

/* Why saving fails at present, or NULL. */
const char *store_error(const struct store *store);
