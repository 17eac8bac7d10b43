/*
 * A connect that the daemon is working on. The library has no thread, so it moves on only when a
 * call looks at the socket, or on a timer (state/timer.h).
 */
#pragma once

#include "preload/base/span.h"
#include "preload/state/sleep.h"
#include "preload/state/sock.h"

/* Under the receiver's lock. Returns why the daemon does not have the call, or REASON_NONE. */
enum reason handshake_begin(struct sock *sock, int fd, uint32_t scope_id, bool fast_open);

/* Likewise, without the daemon (open/direct.h). False if this connect needs it. */
bool handshake_begin_directly(struct sock *sock, int fd);

/* As sock_catch_up, after moving any handshake on as far as it goes without waiting. */
enum phase handshake_refresh(struct sock *sock, int fd);

/* Whether connect has yet to return 0 for it. True only once. */
bool handshake_take_success(struct sock *sock);

/* What to wait for in place of the socket. */
struct pollfd handshake_companion(const struct sock *sock);

/* 0 once it has ended, either way; else -EAGAIN or -EINTR. */
int handshake_wait(struct sock *sock, int fd, struct sleeper *sleeper, bool nonblocking);

/* Waits for its end, whatever the socket's mode and whatever signals come. */
void handshake_finish(struct sock *sock, int fd);

/* Waits until only one port can win. True if the kernel does not know it yet. */
bool handshake_want_port(struct sock *sock, int fd, uint32_t limit_ms);

/*
 * Releases a deferred SYN-U, with the program's first write or without one. Returns how many
 * octets it took: 0 if it was not deferred after all.
 */
size_t handshake_release(struct sock *sock, struct span *payload, size_t size);

/* Gives the daemon a moment more, and then leaves the connect to the kernel if it can. */
void handshake_cut_short(struct sock *sock, int fd);

void handshake_abort(struct sock *sock, int fd);
void handshake_closing(struct sock *sock, int fd);

/*
 * Each handshake borrows two of the program's descriptors. When it has none left, this ends those
 * that the daemon has answered, or else leaves one to the kernel. False if that freed none.
 */
bool handshakes_free_descriptors(void);
