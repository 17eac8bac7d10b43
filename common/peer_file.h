/* The peer list on disk, and edits to it that leave people's comments and layout alone. */
#pragma once

#include "common/peer_list.h"

#include <sys/stat.h>

enum {
    PEER_FILE_SIZE_MAX = 4 << 20,
};

/* Either `add`, or `name` with or without `key`. */
struct peer_edit {
    const struct peer *add; /* if its key is already there under this name, replaces the options */
    const char *name;       /* removes its keys */
    const uint8_t *key;     /* only this one */
};

char *peer_file_path(const char *directory);

/* No file reads as empty, with a status of zeros. One that others could write is an error. */
GBytes *peer_file_read(const char *path, struct stat *status, GError **error);

/*
 * The contents after an edit, which changed so many keys: 0 if the list was already so. A list that
 * is malformed is not edited. UTF-16 and UTF-32 become UTF-8.
 */
GBytes *peer_file_apply(const char *name, GBytes *contents, const struct peer_edit *edit,
                        unsigned *changed, GError **error);

/* Does that to the file, as state_file_write does, and loses no other edit. It blocks. */
bool peer_file_edit(const char *path, const struct peer_edit *edit, unsigned *changed,
                    GError **error);
