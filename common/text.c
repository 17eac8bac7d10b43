#include "common/text.h"

#include "proto/network.h"

#include <errno.h>
#include <fcntl.h>
#include <stdint.h>
#include <unistd.h>

enum {
    QUOTED_MAX = 60
};

G_DEFINE_QUARK(inspace_text_error, text_error)

/* Returns 0 or an errno. */
static int read_all(int fd, GByteArray *contents, size_t max_size)
{
    for (;;) {
        uint8_t buffer[16384];
        ssize_t size = TEMP_FAILURE_RETRY(read(fd, buffer, sizeof buffer));

        if (size <= 0)
            return size < 0 ? errno : 0;
        if (contents->len + (size_t)size > max_size)
            return EFBIG;
        g_byte_array_append(contents, buffer, (guint)size);
    }
}

GBytes *text_read_file(const char *path, size_t max_size, GError **error)
{
    g_autoptr(GByteArray) contents = g_byte_array_new();
    int fd = g_str_equal(path, "-") ? dup(STDIN_FILENO) : open(path, O_RDONLY | O_CLOEXEC);
    int failure = fd < 0 ? errno : read_all(fd, contents, max_size);

    if (fd >= 0)
        close(fd);
    if (failure == 0)
        return g_byte_array_free_to_bytes(g_steal_pointer(&contents));
    if (failure == EFBIG)
        g_set_error(error, G_FILE_ERROR, G_FILE_ERROR_FAILED, "%s: larger than %zu MiB", path,
                    max_size >> 20);
    else
        g_set_error(error, G_FILE_ERROR, g_file_error_from_errno(failure), "%s: %s", path,
                    g_strerror(failure));
    return NULL;
}

/* NULL for UTF-8. With no BOM, the zeros of a first character in ASCII give the encoding away. */
static const char *wide_encoding(const uint8_t *data, size_t size)
{
    if (size >= 4 && !data[0] && !data[1] && data[3])
        return "UTF-32BE";
    if (size >= 4 && data[0] && !data[2] && !data[3])
        return "UTF-32LE";
    if (size >= 2 && ((data[0] == 0xFE && data[1] == 0xFF) || (!data[0] && data[1])))
        return "UTF-16BE";
    if (size >= 2 && ((data[0] == 0xFF && data[1] == 0xFE) || (data[0] && !data[1])))
        return "UTF-16LE";
    return NULL;
}

static size_t line_ending_size(const char *at)
{
    return at[0] == '\r' && at[1] == '\n' ? 2 : at[0] == '\r' || at[0] == '\n';
}

static unsigned count_lines(const char *text)
{
    unsigned count = 1;

    while (*(text += strcspn(text, "\r\n"))) {
        text += line_ending_size(text);
        count++;
    }
    return count;
}

/* Word processors and web pages leave spaces and quotes that only look like ASCII's. */
static void simplify(char *text)
{
    char *out = text;

    for (const char *in = text, *next; *in; in = next) {
        gunichar c = g_utf8_get_char(in);

        next = g_utf8_next_char(in);
        if (c == 0xFEFF || c == 0x200B || (c == 0x1A && !*next))
            continue;
        if (c >= 0x80 && g_unichar_isspace(c))
            c = ' ';
        else if (c == 0x2018 || c == 0x2019 || c == 0x201C || c == 0x201D)
            c = '"';
        out += g_unichar_to_utf8(c, out);
    }
    *out = '\0';
}

char *text_decode(const char *name, GBytes *contents, GError **error)
{
    size_t size;
    const char *data = g_bytes_get_data(contents, &size);
    const char *encoding = wide_encoding((const uint8_t *)data, size);
    g_autofree char *converted = NULL;

    if (encoding) {
        converted = g_convert(data, (gssize)size, "UTF-8", encoding, NULL, &size, NULL);
        if (!converted) {
            g_set_error(error, TEXT_ERROR, 0, "%s: begins as %s, but is not; save it as UTF-8",
                        name, encoding);
            return NULL;
        }
        data = converted;
    }
    if (size == 0)
        return g_strdup("");
    if (memchr(data, '\0', size)) {
        g_set_error(error, TEXT_ERROR, 0, "%s:%u: holds a NUL, so this is not a text file", name,
                    count_lines(data));
        return NULL;
    }

    char *text = g_utf8_make_valid(data, (gssize)size);

    simplify(text);
    return text;
}

bool text_each_line(const char *name, char *text, text_line_handler *handler, void *context,
                    GError **error)
{
    for (unsigned number = 1; *text; number++) {
        char *line = text;
        char *end = line + strcspn(line, "\r\n");

        text = end + line_ending_size(end);
        *end = '\0';
        *strchrnul(line, '#') = '\0';
        g_strstrip(line);
        if (*line && *line != ';' && !handler(context, line, number, error)) {
            g_prefix_error(error, "%s:%u: ", name, number);
            return false;
        }
    }
    return true;
}

char *text_unquote(char *text)
{
    size_t size = strlen(g_strstrip(text));

    if (size < 2 || !strchr("\"'", text[0]) || strchr(text + 1, text[0]) != text + size - 1)
        return text;
    text[size - 1] = '\0';
    return g_strstrip(text + 1);
}

bool text_refuse(GError **error, const char *value, const char *format, ...)
{
    g_autofree char *start = g_strndup(value, QUOTED_MAX);
    g_autofree char *printable = text_printable(start);
    va_list arguments;

    va_start(arguments, format);
    g_autofree char *cause = g_strdup_vprintf(format, arguments);
    va_end(arguments);
    g_set_error(error, TEXT_ERROR, 0, "'%s%s' %s", printable,
                strlen(value) > QUOTED_MAX ? "..." : "", cause);
    return false;
}

char *text_printable(const char *text)
{
    GString *out = g_string_new(NULL);

    while (*text) {
        gunichar c = g_utf8_get_char_validated(text, -1);

        if (g_unichar_validate(c) && g_unichar_isprint(c)) {
            g_string_append_unichar(out, c);
            text = g_utf8_next_char(text);
        } else {
            g_string_append_printf(out, "\\x%02x", (uint8_t)*text++);
        }
    }
    return g_string_free(out, FALSE);
}

char *text_question_network(const char *item)
{
    struct network meant;
    char text[NETWORK_TEXT_SIZE];

    if (!network_other_reading(&meant, item))
        return NULL;
    return g_strdup_printf("'%s' is taken as an address, with any port; write %s for a port, or "
                           "[%s] for that address",
                           item, network_format(&meant, text), item);
}
