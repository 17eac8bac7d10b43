/*
 * A connection that this process has neither dialled nor accepted: one that it inherits or is sent,
 * or that another holder makes on a socket of its own. The process's level holds for those too.
 */
#pragma once

#include "preload/state/sock.h"

/* Whether `fd` has no peer that it must encrypt with: present, past or being dialled. */
bool given_may_be_plain(int fd);

/* Whether it is connected to a peer that INSPACE_ONLY or INSPACE_EXCEPT exempts. */
bool given_is_exempt(int fd);

/* For one that has come with its state, and so with what its peer has proved. */
bool given_meets_level(const struct sock *sock, int fd);

/* The peer that it has, or is dialling, or last had. Its port is 0 if there is none. */
struct endpoint given_peer(int fd);
