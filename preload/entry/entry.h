/*
 * The functions of libc that we stand in front of. They are thin: each asks the descriptor table
 * whether the call is ours, and passes it on untouched if not.
 */
#pragma once

#include "preload/base/real.h"
#include "preload/state/sock.h"

/* libc's headers give functions attributes that an alias lacks, and call poll's array write-only.
 */
#ifndef __clang__
#pragma GCC diagnostic ignored "-Wmissing-attributes"
#pragma GCC diagnostic ignored "-Wmaybe-uninitialized"
#endif

/* Declares `name` as another name for `target`, which is defined in the same file. */
#define EXPORT_ALIAS(name, target)                                                                 \
    EXPORT __typeof__(target) alias_##name __asm__(#name) __attribute__((alias(#target)))

/* The result of `call`, which may use `sock`, if `fd` is a socket that we track; else PASS. */
#define WITH_SOCK(fd, call)                                                                        \
    ({                                                                                             \
        struct sock *sock = sock_hold(fd);                                                         \
        ssize_t with_ = sock ? (call) : PASS;                                                      \
        if (sock)                                                                                  \
            sock_release(sock);                                                                    \
        with_;                                                                                     \
    })

/* Where _FORTIFY_SOURCE has found a buffer too small. */
_Noreturn void __chk_fail(void);

/* The order of our constructors. That of library.c comes after them. */
enum {
    START_REDIRECT = 101,
    START_STDIO,
    START_GO,
};

/* Another copy of the library has this process, and this one gets no calls. */
extern bool library_is_spare;
