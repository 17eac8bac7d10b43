/* Showing whitelist entries. */
#pragma once

#include "cli/output.h"
#include "ipc/admin_protocol.h"

enum colour state_colour(enum hint state);

/* A reply_handler that appends to an array of admin_entries. */
int collect_entries(void *array, const struct admin_message *reply);

/* As a table, or as a JSON array with --json. */
void print_entries(const GArray *entries);
