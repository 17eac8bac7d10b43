/* What the program has chosen for a socket, by socket options and file flags. */
#pragma once

#include "preload/state/sock.h"

#include <inspace.h>

/* A level and a name as one number, to switch on. */
#define OPTION(level, name) ((unsigned long)(unsigned)(level) << 32 | (unsigned)(name))

/* For a socket that has just been created. */
void choices_start(struct sock *sock, struct choices choices, bool nonblocking);
void choices_set_nonblocking(struct sock *sock, bool nonblocking);

/* See REQUEST_PRISTINE. Returns what it was. */
bool choices_set_pristine(struct sock *sock, bool pristine);

/* SO_OOBINLINE, SO_RCVLOWAT and SO_PEEK_OFF. Under the receiver's lock. */
void choices_set_urgent_inline(struct sock *sock, bool urgent_inline);
void choices_set_low_water(struct sock *sock, int size);
void choices_set_peek_offset(struct sock *sock, int offset);

/* The prefix or suffix options for its SYN data. 0 or -ENOBUFS. */
int choices_set_options(struct sock *sock, bool prefix, struct bytes list);

/* The options of inspace.h that are one small number. Each may return -errno. */
int choices_get_number(const struct sock *sock, int name);
int choices_set_number(struct sock *sock, int name, struct bytes value);

/* The kernel has accepted `value` for this OPTION. */
void choices_note(struct sock *sock, unsigned long option, const void *value);

static inline bool choices_require_encryption(const struct choices *choices)
{
    return choices->encrypt > INSPACE_ENCRYPT_TRY;
}

/* Whether a connect is to fail rather than fall back. */
static inline bool choices_forbid_fallback(const struct choices *choices)
{
    return choices->require || choices_require_encryption(choices);
}
