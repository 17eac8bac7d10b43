#include "preload/state/line.h"

#include "preload/base/sys.h"
#include "preload/base/table.h"

#include <errno.h>
#include <signal.h>
#include <string.h>

enum {
    QUOTED_MAX = 108,
    TEXT_END = sizeof((struct line){0}.text) - 64, /* leaves room to close the line */
};

void line_put(struct line *line, const char *text)
{
    size_t size = size_min(strlen(text), sizeof line->text - line->size);

    memcpy(line->text + line->size, text, size);
    line->size += size;
}

void line_put_number(struct line *line, uint64_t number, size_t width)
{
    char digits[21] = "";
    size_t start = sizeof digits - 1;

    while (number > 0 || sizeof digits - 1 - start < width) {
        digits[--start] = (char)('0' + number % 10);
        number /= 10;
    }
    line_put(line, digits + start);
}

void line_put_hex(struct line *line, struct bytes data)
{
    static const char digits[] = "0123456789abcdef";

    for (size_t i = 0; i < data.size; i++)
        line_put(line, (char[]){digits[data.data[i] >> 4], digits[data.data[i] & 15], '\0'});
}

void line_put_quoted(struct line *line, const char *text)
{
    size_t size = strnlen(text, QUOTED_MAX);

    line_put(line, "\"");
    for (const uint8_t *at = (const uint8_t *)text; size-- > 0; at++, text++) {
        if (*at >= ' ' && *at <= '~' && *at != '"' && *at != '\\') {
            line_put(line, (char[]){(char)*at, '\0'});
        } else {
            line_put(line, "\\x");
            line_put_hex(line, (struct bytes){at, 1});
        }
    }
    line_put(line, *text ? "...\"" : "\"");
}

void line_put_printable(struct line *line, const char *text, size_t most)
{
    for (size_t i = 0; i < most && text[i] && line->size < TEXT_END; i++)
        line_put(line, text[i] >= ' ' && text[i] <= '~' ? (char[]){text[i], '\0'} : "?");
}

void line_put_key(struct line *line, const char *key)
{
    line_put(line, ",\"");
    line_put(line, key);
    line_put(line, "\":");
}

void line_put_field(struct line *line, const char *key, const char *value)
{
    line_put_key(line, key);
    line_put(line, "\"");
    line_put(line, value);
    line_put(line, "\"");
}

void line_put_hex_field(struct line *line, const char *key, struct bytes data)
{
    line_put_key(line, key);
    line_put(line, "\"");
    line_put_hex(line, data);
    line_put(line, "\"");
}

void line_put_flag(struct line *line, const char *key, bool value)
{
    line_put_key(line, key);
    line_put(line, value ? "true" : "false");
}

void line_put_escaped_field(struct line *line, const char *key, const char *text, size_t most)
{
    size_t size = strnlen(text, most);

    if (size == 0)
        return;
    line_put_key(line, key);
    line_put(line, "\"");
    for (const uint8_t *at = (const uint8_t *)text; size-- > 0 && line->size < TEXT_END; at++) {
        if (*at >= ' ' && *at <= '~' && *at != '"' && *at != '\\') {
            line_put(line, (char[]){(char)*at, '\0'});
        } else {
            line_put(line, "\\u00");
            line_put_hex(line, (struct bytes){at, 1});
        }
    }
    line_put(line, "\"");
}

void line_emit(int fd, struct line *line)
{
    uint64_t fatal = 1ULL << (SIGPIPE - 1) | 1ULL << (SIGXFSZ - 1);
    uint64_t old = 0;

    /* On a connection, as under inetd, it would pass for the program's data. */
    if (table_kind(fd) == OBJECT_SOCKET)
        return;
    line_put(line, "\n");
    kernel(rt_sigprocmask, SIG_BLOCK, &fatal, &old, sizeof(uint64_t));

    long result = kernel(write, fd, line->text, line->size);
    if (result == -EPIPE || result == -EFBIG)
        kernel(rt_sigtimedwait, &fatal, NULL, &(struct timespec){0}, sizeof(uint64_t));
    kernel(rt_sigprocmask, SIG_SETMASK, &old, NULL, sizeof(uint64_t));
}
