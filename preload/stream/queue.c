#include "preload/stream/queue.h"

#include "preload/state/keys.h"
#include "preload/state/store.h"

#include <string.h>

SHARED_OWNER(queue);

/*
 * A ring whose entries are never split: the last one runs on into the rest of the area. Other
 * sockets' holders may read the store, so an encrypted connection's entries are sealed.
 */
enum {
    QUEUE_SIZE = STORE_AREA_SIZE / 2,
    ENTRY_HEAD = offsetof(struct inspace_option, data),
};

struct sealed_entry {
    uint8_t data_size;
    uint8_t nonce[CIPHER_NONCE_SIZE];
    uint8_t text[sizeof(struct inspace_option) + CIPHER_TAG_SIZE];
};

enum {
    SEALED_HEAD = offsetof(struct sealed_entry, text),
    SEALED_EXTRA = SEALED_HEAD + CIPHER_TAG_SIZE,
};

bool queue_has_room(const struct sock *sock, size_t octets)
{
    /* At worst, one long option ends, and empty ones follow it. */
    size_t worst = sizeof(struct sealed_entry) + (octets / 2) * ENTRY_HEAD;

    return sock->shared->queue.size + worst <= QUEUE_SIZE;
}

static bool append(struct sock *sock, struct bytes entry)
{
    struct shared_queue *queue = writable_queue(sock);

    if (queue->size + entry.size > QUEUE_SIZE ||
        !store_write(sock, STORE_QUEUE, (queue->head + queue->size) % QUEUE_SIZE, entry))
        return false;
    queue->size += (uint32_t)entry.size;
    return true;
}

static bool append_sealed(struct sock *sock, struct bytes entry)
{
    struct key *key = &sock->keys->of[KEY_STORE];
    struct sealed_entry sealed = {.data_size = (uint8_t)(entry.size - ENTRY_HEAD)};

    return key_next_nonce(key, sealed.nonce) &&
           key_seal(
               key,
               &(struct cipher_text){sealed.nonce, {&sealed.data_size, 1}, entry, sealed.text}) &&
           append(sock, (struct bytes){(const uint8_t *)&sealed, SEALED_EXTRA + entry.size});
}

bool queue_push(struct sock *sock, uint64_t offset, const struct tcp_option *option)
{
    struct inspace_option entry = {offset, option->kind, (uint8_t)option->data.size, {0}};
    struct bytes octets = {(const uint8_t *)&entry, ENTRY_HEAD + option->data.size};

    bytes_put(entry.data, option->data);
    return sock->shared->encrypted ? append_sealed(sock, octets) : append(sock, octets);
}

/* These two return the size of the first entry, or 0. */
static size_t read_first(const struct sock *sock, struct inspace_option *out)
{
    size_t head = sock->shared->queue.head;

    return store_read(sock, STORE_QUEUE, head, out, ENTRY_HEAD) && out->size <= sizeof out->data &&
                   store_read(sock, STORE_QUEUE, head + ENTRY_HEAD, out->data, out->size)
               ? ENTRY_HEAD + (size_t)out->size
               : 0;
}

static size_t open_first(const struct sock *sock, struct inspace_option *out)
{
    size_t head = sock->shared->queue.head;
    struct sealed_entry sealed;

    if (!sock->keys || !store_read(sock, STORE_QUEUE, head, &sealed, SEALED_HEAD) ||
        sealed.data_size > sizeof out->data)
        return 0;

    size_t size = ENTRY_HEAD + (size_t)sealed.data_size;
    struct cipher_text text = {
        sealed.nonce, {&sealed.data_size, 1}, {sealed.text, size}, (uint8_t *)out};
    return store_read(sock, STORE_QUEUE, head + SEALED_HEAD, sealed.text, size + CIPHER_TAG_SIZE) &&
                   key_open(&sock->keys->of[KEY_STORE], &text)
               ? SEALED_EXTRA + size
               : 0;
}

bool queue_pop(struct sock *sock, struct inspace_option *out)
{
    struct shared_queue *queue = writable_queue(sock);

    memset(out, 0, sizeof *out);
    if (queue->size == 0)
        return false;

    uint32_t size =
        (uint32_t)(sock->shared->encrypted ? open_first(sock, out) : read_first(sock, out));
    queue->size -= size;
    queue->head = queue->size ? (queue->head + size) % QUEUE_SIZE : 0;
    return size > 0;
}
