/* Small files of the state directory on which trust rests. Errors name the file. */
#pragma once

#include "proto/bytes.h"

#include <glib.h>
#include <stdbool.h>
#include <sys/stat.h>

#define STATE_DEFAULT_DIR "/var/lib/inspace"

enum state_file_outcome {
    STATE_FILE_WRITTEN,
    STATE_FILE_OVERTAKEN, /* someone else changed it first, and nothing was written */
    STATE_FILE_FAILED,
};

/*
 * Opens a regular file to read, or returns -1. It and its directory must belong to root or this
 * user, others must not be able to write to the directory, and the file must have none of the
 * `forbidden` permissions. No file is G_FILE_ERROR_NOENT.
 */
int state_file_open(const char *path, mode_t forbidden, struct stat *status, GError **error);

/* Whether the file is as `status` has it. All zeros stands for no file. */
bool state_file_is_unchanged(const char *path, const struct stat *status);

/*
 * Puts `contents` in place of the file that `old` describes, or of none if that is NULL. They are
 * on disk when it returns, and a kill or a full disk leaves the old file whole.
 */
enum state_file_outcome state_file_write(const char *path, struct bytes contents, mode_t mode,
                                         const struct stat *old, GError **error);

/* Sets `error` from an errno value. Returns false. */
bool state_file_fail(GError **error, const char *path, int failure);
