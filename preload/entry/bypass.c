/*
 * The parts of libc that reach a descriptor through no symbol of ours. Each is made to go through
 * the library, or is refused on a socket that we intercept.
 */
#include "preload/calls/close.h"
#include "preload/entry/entry.h"
#include "preload/entry/retreat.h"
#include "preload/state/config.h"

#include <aio.h>
#include <execinfo.h>
#include <limits.h>
#include <netdb.h>
#include <pty.h>
#include <stdio.h>
#include <sys/mman.h>
#include <unistd.h>
#include <utmp.h>

EXPORT const char *__asan_default_options(void);

/* POSIX AIO's threads call libc's read and write from within. */
EXPORT int aio_read(struct aiocb *request)
{
    return OR_PASS(table_intercepts(request->aio_fildes) ? -EOPNOTSUPP : PASS,
                   REAL(aio_read)(request));
}
EXPORT_ALIAS(aio_read64, aio_read);

EXPORT int aio_write(struct aiocb *request)
{
    return OR_PASS(table_intercepts(request->aio_fildes) ? -EOPNOTSUPP : PASS,
                   REAL(aio_write)(request));
}
EXPORT_ALIAS(aio_write64, aio_write);

EXPORT int lio_listio(int mode, struct aiocb *const requests[], int count, struct sigevent *event)
{
    for (int i = 0; i < count; i++)
        if (requests[i] && requests[i]->aio_lio_opcode != LIO_NOP &&
            table_intercepts(requests[i]->aio_fildes))
            return (int)to_libc(-EOPNOTSUPP);
    return REAL(lio_listio)(mode, requests, count, event);
}
EXPORT_ALIAS(lio_listio64, lio_listio);

/* By way of a file, because it is for crash handlers, which must not allocate. */
EXPORT void backtrace_symbols_fd(void *const *addresses, int count, int fd)
{
    if (!table_intercepts(fd)) {
        REAL(backtrace_symbols_fd)(addresses, count, fd);
        return;
    }

    int file = (int)kernel(memfd_create, "backtrace", MFD_CLOEXEC);
    char text[256];

    REAL(backtrace_symbols_fd)(addresses, count, file);
    for (ssize_t at = 0, size; (size = kernel(pread64, file, text, sizeof text, at)) > 0;
         at += size)
        if ((size = write(fd, text, (size_t)size)) < 0)
            break;
    kernel(close, file);
}
EXPORT_ALIAS(__backtrace_symbols_fd, backtrace_symbols_fd);

EXPORT void herror(const char *prefix)
{
    if (!table_intercepts(STDERR_FILENO)) {
        REAL(herror)(prefix);
        return;
    }
    prefix = prefix ? prefix : "";
    dprintf(STDERR_FILENO, "%s%s%s\n", prefix, *prefix ? ": " : "", hstrerror(h_errno));
}

EXPORT int daemon(int keeps_directory, int keeps_descriptors)
{
    int result = REAL(daemon)(keeps_directory, keeps_descriptors);

    if (result == 0 && !keeps_descriptors)
        standard_descriptors_replaced();
    return result;
}

EXPORT int login_tty(int terminal)
{
    int result = REAL(login_tty)(terminal);

    if (result == 0)
        standard_descriptors_replaced();
    return result;
}

EXPORT int forkpty(int *master, char *name, const struct termios *modes, const struct winsize *size)
{
    int child = REAL(forkpty)(master, name, modes, size);

    if (child == 0)
        standard_descriptors_replaced();
    return child;
}

/*
 * Another namespace has a libc of its own, with its own errno, heap and streams, which we cannot
 * serve. The last call must stay a jump: the loader searches the paths of whoever called it.
 */
EXPORT void *dlmopen(Lmid_t space, const char *file, int mode)
{
    if (space != LM_ID_BASE) {
        retreat(REASON_LIBC_BYPASSED);
        /* There is no such namespace, so the call fails, and leaves dlerror something to say. */
        if (settings_forbid_fallback(&settings))
            space = LONG_MAX;
    }
    return REAL(dlmopen)(space, file, mode);
}

/* ASan wants to be the first library so that it sees every call. It does: see redirect.c. */
const char *__asan_default_options(void)
{
    return "verify_asan_link_order=0";
}
