#include "preload/stream/lookahead.h"

#include "preload/base/memory.h"

#include <string.h>

enum {
    FIRST_PEEK_SIZE = 2048,
    PEEK_GROWTH = 8,
};

static size_t peeked(const struct lookahead *ahead)
{
    return ahead->size - ahead->taken.size;
}

static struct iovec peek_room(const struct lookahead *ahead)
{
    return (struct iovec){ahead->octets + ahead->taken.size, ahead->peek_size};
}

/* The buffer ends with room for one record's plaintext. */
static bool peek_further(struct lookahead *ahead)
{
    ahead->peek_size =
        size_min(ahead->octets ? ahead->peek_size * PEEK_GROWTH : FIRST_PEEK_SIZE, ahead->peek_max);
    scratch_give(ahead->octets);
    ahead->octets = scratch_take(ahead->taken.size + ahead->peek_size + RECORD_FRAME_MAX);
    ahead->size = 0;
    if (!ahead->octets)
        return false;

    ssize_t seen = ahead->peek_size ? wire_read(ahead->wire, peek_room(ahead), MSG_PEEK) : 0;
    bytes_put(ahead->octets, ahead->taken);
    ahead->size = ahead->taken.size + (seen > 0 ? (size_t)seen : 0);
    return true;
}

static bool see_more(struct lookahead *ahead)
{
    if (!ahead->octets || peeked(ahead) == ahead->peek_size)
        return (!ahead->octets || ahead->peek_size < ahead->peek_max) && peek_further(ahead);
    if (ahead->stopped_short || wire_unread(ahead->wire) <= (int)peeked(ahead))
        return false;

    size_t added = wire_peek_from(ahead->wire, peek_room(ahead), peeked(ahead));
    ahead->size += added;
    ahead->stopped_short = added == 0;
    return true;
}

/* The socket's own key may not go past the record that is being read. */
static struct key *key_for(struct lookahead *ahead)
{
    const struct sock *sock = ahead->wire.sock;
    struct exported_keys copy;

    if (ahead->place.rekeys == sock_encryption(sock)->opener.place.rekeys)
        return &sock->keys->of[KEY_RECEIVE];
    if (!ahead->later_keys) {
        ahead->later_keys = keys_export(sock->keys, &copy) ? keys_create(&copy) : NULL;
        explicit_bzero(&copy, sizeof copy);
    }
    return ahead->later_keys ? &ahead->later_keys->of[KEY_RECEIVE] : NULL;
}

/* 0 until it has all come. */
static size_t whole_size(const struct lookahead *ahead)
{
    struct bytes rest = {ahead->octets, ahead->size};

    bytes_take(&rest, ahead->offset);

    size_t size = record_size(rest);
    return size <= rest.size + (ahead->stopped_short ? RECORD_TRAILER_SIZE : 0) ? size : 0;
}

bool lookahead_next(struct lookahead *ahead, struct record_frame *out)
{
    size_t size = 0;

    while (!ahead->octets || (size = whole_size(ahead)) == 0)
        if (!see_more(ahead))
            return false;

    struct key *key = size == RECORD_MALFORMED ? NULL : key_for(ahead);
    uint8_t *plaintext = ahead->octets + ahead->taken.size + ahead->peek_size;
    if (!key || !record_open(key, &ahead->place, ahead->octets + ahead->offset, plaintext, out))
        return false;
    ahead->offset += size;
    ahead->place = record_place_after(ahead->place, out->signals);
    return true;
}

void lookahead_end(struct lookahead *ahead)
{
    scratch_give(ahead->octets);
    keys_destroy(ahead->later_keys);
}

struct lookahead lookahead_branch(const struct lookahead *ahead)
{
    return (struct lookahead){
        .wire = ahead->wire,
        .place = ahead->place,
        .taken = ahead->taken,
        .offset = ahead->offset,
        .peek_max = ahead->peek_max,
    };
}

bool lookahead_finds_urgent(struct lookahead ahead)
{
    struct record_frame frame;
    bool found = false;

    while (!found && lookahead_next(&ahead, &frame))
        found = frame.signals & RECORD_URGENT;
    lookahead_end(&ahead);
    return found;
}
