/* Servers as people write them, and the text that `inspace whitelist` exports and imports. */
#pragma once

#include "ipc/admin_protocol.h"

#include <glib.h>

#define STATE_CHOICES "upgraded, legacy, blocked or unsafe"

const char *state_name(enum hint state);

/* HINT_NONE if `name`, in any letter case, is not a state. */
enum hint state_from_name(const char *name);

/* Takes HOST:PORT or [HOST]:PORT apart. Returns the host, to be freed. */
char *server_split(const char *text, uint16_t *port, GError **error);

/* False unless `host` is an IPv4 address in four decimal parts, or an IPv6 address. */
bool server_from_address(struct endpoint *out, const char *host, uint16_t port);

/* Orders admin_entries by address, and then by port. */
int server_list_compare(const void *a, const void *b);

/*
 * Lines of ADDRESS:PORT [STATE] [pinned|learned], or rows under a header that may have a title
 * above it, as admin_entries: sorted, each server once.
 */
GArray *server_list_parse(const char *name, GBytes *contents, GError **error);

char *server_list_format(const GArray *entries);
