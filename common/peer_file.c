#include "common/peer_file.h"

#include "common/state_file.h"
#include "common/text.h"

#include <errno.h>
#include <unistd.h>

#define UTF8_BOM "\xEF\xBB\xBF"

enum {
    EDIT_ATTEMPTS = 1000,
    DOS_END_OF_FILE = 0x1A,
};

static const char heading[] =
    "# The hosts whose keys are trusted. Use 'inspace peers', or edit this file.\n"
    "# A line is NAME KEY [from NET,...] [nat]\n"
    "version 1\n";

char *peer_file_path(const char *directory)
{
    return g_build_filename(directory, "peers", NULL);
}

static GBytes *read_contents(const char *path, int fd, off_t size, GError **error)
{
    if (size > PEER_FILE_SIZE_MAX) {
        g_set_error(error, TEXT_ERROR, 0, "%s: larger than %d MiB", path, PEER_FILE_SIZE_MAX >> 20);
        return NULL;
    }

    g_autofree char *data = g_malloc((size_t)size + 1);
    ssize_t got = TEMP_FAILURE_RETRY(read(fd, data, (size_t)size + 1));

    if (got == size)
        return g_bytes_new_take(g_steal_pointer(&data), (size_t)size);
    /* Part of a line can trust more than the whole of it. */
    state_file_fail(error, path, got < 0 ? errno : EAGAIN);
    return NULL;
}

GBytes *peer_file_read(const char *path, struct stat *status, GError **error)
{
    g_autoptr(GError) failure = NULL;
    int fd = state_file_open(path, S_IWGRP | S_IWOTH, status, &failure);

    if (g_error_matches(failure, G_FILE_ERROR, G_FILE_ERROR_NOENT)) {
        *status = (struct stat){0};
        return g_bytes_new_static("", 0);
    }
    if (fd < 0) {
        g_propagate_error(error, g_steal_pointer(&failure));
        return NULL;
    }

    GBytes *contents = read_contents(path, fd, status->st_size, error);

    close(fd);
    return contents;
}

/* The file's own octets where possible, since decoding alters the odd character of a comment. */
static char *editable_text(GBytes *contents)
{
    size_t size;
    const char *data = g_bytes_get_data(contents, &size);
    g_autofree char *decoded = text_decode("", contents, NULL);

    if (!*decoded)
        return g_strdup(heading);
    if (memchr(data, '\0', size) || (uint8_t)data[0] >= 0xFE)
        return g_steal_pointer(&decoded);
    return g_strndup(data, size - (data[size - 1] == DOS_END_OF_FILE));
}

static const char *line_ending(const char *text)
{
    text += strcspn(text, "\r\n");
    return text[0] != '\r' ? "\n" : text[1] == '\n' ? "\r\n" : "\r";
}

static bool is_affected(const struct peer *peer, const struct peer_edit *edit)
{
    if (edit->add)
        return memcmp(peer->key, edit->add->key, DH_SIZE) == 0;
    return g_ascii_strcasecmp(peer->name, edit->name) == 0 &&
           (!edit->key || memcmp(peer->key, edit->key, DH_SIZE) == 0);
}

/* Moves `*text` past its first line, and appends that unless `out` is NULL. */
static void pass_line(const char **text, GString *out)
{
    size_t size = strcspn(*text, "\r\n");

    size += (*text)[size] ? strlen(line_ending(*text)) : 0;
    if (out)
        g_string_append_len(out, *text, (gssize)size);
    *text += size;
}

/* Puts `entry`, or nothing, in place of the entry on the first line. Its comment stays. */
static void replace_entry(const char **text, const char *entry, GString *out)
{
    *text += strcspn(*text, "#\r\n");

    bool has_comment = **text == '#';

    if (entry)
        g_string_append_printf(out, "%s%s", entry, has_comment ? " " : "");
    pass_line(text, entry || has_comment ? out : NULL);
}

static GBytes *rewrite(const char *text, const struct peer_list *list, const struct peer_edit *edit)
{
    g_autofree char *entry = edit->add ? peer_format(edit->add) : NULL;
    const char *ending = line_ending(text);
    GString *out = g_string_new(g_str_has_prefix(text, UTF8_BOM) ? UTF8_BOM : "");
    unsigned line = 1;

    text += out->len;
    for (guint i = 0; i < list->peers->len; i++) {
        const struct peer *peer = list->peers->pdata[i];

        if (!is_affected(peer, edit))
            continue;
        for (; line < peer->line; line++)
            pass_line(&text, out);
        replace_entry(&text, entry, out);
        line++;
        g_clear_pointer(&entry, g_free);
    }
    g_string_append(out, text);
    if (entry && out->len > 0 && !strchr("\r\n", out->str[out->len - 1]))
        g_string_append(out, ending);
    if (entry)
        g_string_append_printf(out, "%s%s", entry, ending);
    return g_string_free_to_bytes(out);
}

static unsigned count_changes(const struct peer_list *list, const struct peer_edit *edit)
{
    unsigned count = 0;

    if (edit->add) {
        const struct peer *old = peer_list_find(list, edit->add->key);

        return !old || !peer_equal(old, edit->add);
    }
    for (guint i = 0; i < list->peers->len; i++) {
        const struct peer *peer = list->peers->pdata[i];

        count += is_affected(peer, edit) && peer_list_find(list, peer->key) == peer;
    }
    return count;
}

GBytes *peer_file_apply(const char *name, GBytes *contents, const struct peer_edit *edit,
                        unsigned *changed, GError **error)
{
    g_autoptr(PeerList) list = peer_list_parse(name, contents, error);

    if (!list)
        return NULL;

    const struct peer *old = edit->add ? peer_list_find(list, edit->add->key) : NULL;

    if (old && g_ascii_strcasecmp(old->name, edit->add->name) != 0) {
        g_set_error(error, TEXT_ERROR, 0,
                    "that key is already trusted as %s, and a key has one name; remove it first",
                    old->name);
        return NULL;
    }
    *changed = count_changes(list, edit);
    if (*changed == 0)
        return g_bytes_ref(contents);

    g_autofree char *text = editable_text(contents);
    g_autoptr(GBytes) edited = rewrite(text, list, edit);

    if (g_bytes_get_size(edited) <= PEER_FILE_SIZE_MAX)
        return g_steal_pointer(&edited);
    g_set_error(error, TEXT_ERROR, 0, "%s would be larger than %d MiB", name,
                PEER_FILE_SIZE_MAX >> 20);
    return NULL;
}

static enum state_file_outcome try_edit(const char *path, const struct peer_edit *edit,
                                        unsigned *changed, GError **error)
{
    struct stat status;
    g_autoptr(GBytes) old = peer_file_read(path, &status, error);
    g_autoptr(GBytes) edited = old ? peer_file_apply(path, old, edit, changed, error) : NULL;

    if (!edited)
        return STATE_FILE_FAILED;
    if (*changed == 0)
        return STATE_FILE_WRITTEN;

    struct bytes contents = {g_bytes_get_data(edited, NULL), g_bytes_get_size(edited)};
    mode_t mode = status.st_mode ? (status.st_mode & ACCESSPERMS) | S_IRUSR : 0640;

    return state_file_write(path, contents, mode, &status, error);
}

bool peer_file_edit(const char *path, const struct peer_edit *edit, unsigned *changed,
                    GError **error)
{
    if (g_file_test(path, G_FILE_TEST_IS_SYMLINK)) {
        g_set_error(error, TEXT_ERROR, 0, "%s is a symbolic link; edit the file that it leads to",
                    path);
        return false;
    }
    for (int attempt = 0; attempt < EDIT_ATTEMPTS; attempt++) {
        enum state_file_outcome outcome = try_edit(path, edit, changed, error);

        if (outcome != STATE_FILE_OVERTAKEN)
            return outcome == STATE_FILE_WRITTEN;
    }
    return state_file_fail(error, path, EBUSY);
}
