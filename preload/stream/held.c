/* Changes are made under the process lock too, so that fork and exec never see half of one. */
#include "preload/stream/held.h"

#include "preload/base/lock.h"
#include "preload/base/process.h"
#include "preload/state/store.h"

ENCRYPTION_OWNER(held);

/* An export cannot take the receiver's lock, so its copy has a place of its own. */
enum {
    STORED_OFFSET = 0,
    EXPORTED_OFFSET = STORED_OFFSET + RECORD_SIZE_MAX,
};

/* Makes `sock->held` ready for so many octets. */
static bool make_room(struct sock *sock, size_t size)
{
    if (size == 0) {
        held_record_give(sock->held);
        sock->held = NULL;
        return true;
    }
    if (!sock->held)
        sock->held = held_record_take();
    if (!sock->held)
        return false;
    sock->held->version = 0;
    sock->held->opened = false;
    if (sock->held->used < 2 * size)
        sock->held->used = 2 * size;
    return true;
}

static bool is_current(const struct sock *sock, const struct shared_held *held)
{
    return sock->held ? sock->held->version == held->version : held->size == 0;
}

static bool fetch(struct sock *sock, const struct shared_held *held, size_t size)
{
    bool stored = held->stored_version == held->version;

    if (process_is_sandboxed() || (!stored && held->exported_version != held->version) ||
        !store_read(sock, STORE_RECORD, stored ? STORED_OFFSET : EXPORTED_OFFSET,
                    sock->held->octets, size))
        return false;
    sock->held->version = held->version;
    return true;
}

bool held_load(struct sock *sock)
{
    const struct shared_held *held = &sock_encryption(sock)->held;
    size_t size = held->size;

    if (size >= RECORD_SIZE_MAX)
        return false;
    if (is_current(sock, held))
        return true;
    process_lock();
    bool loaded = make_room(sock, size) && (size == 0 || fetch(sock, held, size));
    process_unlock();
    return loaded;
}

bool held_set(struct sock *sock, struct bytes octets)
{
    struct shared_held *held = writable_held(sock);

    if (octets.size == 0 && held->size == 0)
        return true;
    process_lock();
    bool kept = make_room(sock, octets.size);
    held->version++;
    held->size = (uint16_t)octets.size;
    if (sock->held) {
        bytes_put(sock->held->octets, octets);
        sock->held->version = held->version;
        if (sock_is_shared(sock) && !process_is_sandboxed() &&
            store_write(sock, STORE_RECORD, STORED_OFFSET, octets))
            held->stored_version = held->version;
    }
    process_unlock();
    return kept;
}

void held_export(struct sock *sock)
{
    struct shared_held *held = writable_held(sock);

    process_lock();
    struct bytes octets = held_octets(sock);
    if (sock->held && is_current(sock, held) && held->stored_version != held->version &&
        octets.size < RECORD_SIZE_MAX && store_write(sock, STORE_RECORD, EXPORTED_OFFSET, octets))
        held->exported_version = sock->held->version;
    process_unlock();
}
