/*
 * stdio calls libc's own read and write, where no preloaded symbol can reach, and any stream may
 * come to lie on a connection: stdout does after dup2. But every stream makes those calls through
 * one of two tables that glibc exports, so we put ourselves there.
 */
#include "preload/base/loaded.h"
#include "preload/calls/close.h"
#include "preload/entry/entry.h"
#include "preload/entry/retreat.h"

#include <fcntl.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>
#include <wchar.h>

enum {
    TABLE_SLOTS = 21,
};

/* glibc exports these, and declares them in no header. */
ssize_t _IO_file_read(FILE *stream, void *buffer, ssize_t size);
ssize_t _IO_file_write(FILE *stream, const void *buffer, ssize_t size);
int _IO_file_close(FILE *stream);
int __vasprintf_chk(char **out, int strictness, const char *format, va_list list);

EXPORT int __vdprintf_chk(int fd, int strictness, const char *format, va_list list);
EXPORT int __dprintf_chk(int fd, int strictness, const char *format, ...);

static size_t write_all(int fd, const char *text, size_t size)
{
    size_t done = 0;

    for (ssize_t sent; done < size && (sent = write(fd, text + done, size - done)) >= 0;)
        done += (size_t)sent;
    return done;
}

static ssize_t stream_read(FILE *stream, void *buffer, ssize_t size)
{
    if (!table_intercepts(stream->_fileno))
        return REAL(_IO_file_read)(stream, buffer, size);
    return read(stream->_fileno, buffer, (size_t)size);
}

static ssize_t stream_write(FILE *stream, const void *buffer, ssize_t size)
{
    if (!table_intercepts(stream->_fileno))
        return REAL(_IO_file_write)(stream, buffer, size);

    ssize_t done = (ssize_t)write_all(stream->_fileno, buffer, (size_t)size);
    if (done < size)
        stream->_flags |= _IO_ERR_SEEN;
    return done;
}

static int stream_close(FILE *stream)
{
    return OR_PASS(table_get(stream->_fileno) ? descriptor_close(stream->_fileno) : PASS,
                   REAL(_IO_file_close)(stream));
}

/* Slots are found by what is in them, so their order does not matter. */
static bool replace(void **table, void *theirs, void *ours)
{
    for (size_t i = 0; table && theirs && i < TABLE_SLOTS; i++)
        if (table[i] == theirs)
            return loaded_write(&table[i], (uintptr_t)ours);
    return false;
}

static bool join_table(const char *name)
{
    void **table = dlsym(RTLD_NEXT, name);

    return replace(table, (void *)REAL(_IO_file_read), (void *)stream_read) &&
           replace(table, (void *)REAL(_IO_file_write), (void *)stream_write) &&
           replace(table, (void *)REAL(_IO_file_close), (void *)stream_close);
}

__attribute__((constructor(START_STDIO))) static void join_tables(void)
{
    if (!library_is_spare && (!join_table("_IO_file_jumps") || !join_table("_IO_wfile_jumps")))
        retreat(REASON_LIBC_BYPASSED);
}

/*
 * freopen replaces or closes the stream's descriptor from within, whether or not it succeeds. Until
 * then a placeholder keeps the number from other threads.
 */
static FILE *let_go_of(FILE *stream)
{
    int fd = (int)CAUGHT(fileno(stream));

    if (!table_get(fd))
        return stream;
    CAUGHT(fflush(stream));

    int placeholder = (int)kernel(eventfd2, 0, O_CLOEXEC);
    if (placeholder < 0 || descriptor_replace(placeholder, fd, O_CLOEXEC) < 0)
        descriptor_close(fd);
    kernel(close, placeholder);
    return stream;
}

EXPORT FILE *freopen(const char *path, const char *mode, FILE *stream)
{
    return REAL(freopen)(path, mode, let_go_of(stream));
}

EXPORT FILE *freopen64(const char *path, const char *mode, FILE *stream)
{
    return REAL(freopen64)(path, mode, let_go_of(stream));
}

/* Until stderr has been used, the real one writes to a duplicate that we never hear of. */
EXPORT void perror(const char *prefix)
{
    int error = errno;

    if (!table_intercepts(stderr->_fileno) || fwide(stderr, 0) != 0) {
        REAL(perror)(prefix);
        return;
    }
    prefix = prefix ? prefix : "";
    dprintf(stderr->_fileno, "%s%s%s\n", prefix, *prefix ? ": " : "", strerror(error));
    errno = error;
}

/* Since glibc 2.37 these use no stream. */
int __vdprintf_chk(int fd, int strictness, const char *format, va_list list)
{
    char *text;

    if (!table_intercepts(fd))
        return REAL(__vdprintf_chk)(fd, strictness, format, list);

    int size = __vasprintf_chk(&text, strictness, format, list);
    if (size < 0)
        return size;

    size_t done = write_all(fd, text, (size_t)size);
    free(text);
    return done == (size_t)size ? size : -1;
}

int __dprintf_chk(int fd, int strictness, const char *format, ...)
{
    va_list list;

    va_start(list, format);
    int result = __vdprintf_chk(fd, strictness, format, list);
    va_end(list);
    return result;
}

EXPORT int vdprintf(int fd, const char *format, va_list list)
{
    return __vdprintf_chk(fd, 0, format, list);
}

EXPORT int dprintf(int fd, const char *format, ...)
{
    va_list list;

    va_start(list, format);
    int result = vdprintf(fd, format, list);
    va_end(list);
    return result;
}
