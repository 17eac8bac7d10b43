#include "preload/state/ends.h"

#include "preload/base/sys.h"

SHARED_OWNER(ends);

void ends_set_local(struct sock *sock, struct endpoint local)
{
    writable_ends(sock)->local = local;
}

void ends_set_peer(struct sock *sock, struct endpoint peer)
{
    writable_ends(sock)->peer = peer;
}

void ends_set_scope(struct sock *sock, uint32_t scope_id)
{
    writable_ends(sock)->scope_id = scope_id;
}

void ends_identify(struct sock *sock, int fd)
{
    writable_ends(sock)->cookie = socket_cookie(fd);
}
