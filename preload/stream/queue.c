#include "preload/stream/queue.h"

#include "preload/state/store.h"

#include <string.h>

SHARED_OWNER(queue);

/* A ring whose records are never split: the last one runs on into the rest of the area. */
enum {
    QUEUE_SIZE = STORE_AREA_SIZE / 2,
    RECORD_HEAD = offsetof(struct inspace_option, data),
};

bool queue_has_room(const struct sock *sock, size_t octets)
{
    /* At worst, one long option ends, and empty ones follow it. */
    size_t worst = sizeof(struct inspace_option) + (octets / 2) * RECORD_HEAD;

    return sock->shared->queue.size + worst <= QUEUE_SIZE;
}

bool queue_push(struct sock *sock, uint64_t offset, const struct tcp_option *option)
{
    struct shared_queue *queue = writable_queue(sock);
    struct inspace_option record = {offset, option->kind, (uint8_t)option->data.size, {0}};
    struct bytes octets = {(const uint8_t *)&record, RECORD_HEAD + option->data.size};

    bytes_put(record.data, option->data);
    if (queue->size + octets.size > QUEUE_SIZE ||
        !store_write(sock, STORE_QUEUE, (queue->head + queue->size) % QUEUE_SIZE, octets))
        return false;
    queue->size += (uint32_t)octets.size;
    return true;
}

bool queue_pop(struct sock *sock, struct inspace_option *out)
{
    struct shared_queue *queue = writable_queue(sock);

    memset(out, 0, sizeof *out);
    if (queue->size == 0 || !store_read(sock, STORE_QUEUE, queue->head, out, RECORD_HEAD) ||
        !store_read(sock, STORE_QUEUE, queue->head + RECORD_HEAD, out->data, out->size))
        return false;

    uint32_t size = RECORD_HEAD + out->size;
    queue->size -= size;
    queue->head = queue->size ? (queue->head + size) % QUEUE_SIZE : 0;
    return true;
}
