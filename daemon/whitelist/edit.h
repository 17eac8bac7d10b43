/*
 * The whitelist as the operator reads and edits it.
 *
 * An edit may touch a million entries, so edits queue up and run in short slices between the loop's
 * other work.
 */
#pragma once

#include "ipc/admin_protocol.h"

#include <glib.h>
#include <uv.h>

struct edit;
struct whitelist;

/* Runs the edits, and sweeps out spent entries. */
struct editor *editor_new(uv_loop_t *loop, struct whitelist *whitelist);

/* Abandons the edits that are under way. */
void editor_free(struct editor *editor);

/* Has every entry held against the configuration and published again. */
void editor_review(struct editor *editor);

/* Called from the loop once the edit is on disk, or has failed. The edit is then gone. */
typedef void edit_callback(void *context, uint32_t changed, const char *error);

/* Takes over an array of valid admin_entries. If their pins do not all fit, nothing changes. */
struct edit *whitelist_apply(struct whitelist *whitelist, GArray *changes, edit_callback *callback,
                             void *context);

struct edit *whitelist_flush(struct whitelist *whitelist, bool pins_too, edit_callback *callback,
                             void *context);

/* The edit goes on, but will not call back. */
void edit_disown(struct edit *edit);

/* False if the server has no live entry. */
bool whitelist_describe(const struct whitelist *whitelist, const struct endpoint *server,
                        struct admin_entry *out);

/* Describes the live entries in `*count` slots, and updates both numbers. False at the end. */
bool whitelist_walk(const struct whitelist *whitelist, uint32_t *slot, struct admin_entry *out,
                    size_t *count);

/* Fills in the whitelist's fields. */
void whitelist_summarise(const struct whitelist *whitelist, struct admin_summary *summary);
