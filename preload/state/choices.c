#include "preload/state/choices.h"

#include "preload/state/config.h"
#include "preload/state/store.h"

#include <errno.h>
#include <inspace.h>
#include <limits.h>
#include <netinet/tcp.h>
#include <string.h>

SHARED_OWNER(choices);
SHARED_OWNER(flags);
SHARED_OWNER(local_options);

/* The options that are one small number. */
static const struct number {
    uint8_t offset; /* within struct choices */
    uint8_t max;    /* 0 where there is no such option */
    bool early;
} numbers[] = {
    [INSPACE_MODE] = {offsetof(struct choices, mode), INSPACE_MODE_OFF, false},
    [INSPACE_HANDSHAKE] = {offsetof(struct choices, handshake), INSPACE_HANDSHAKE_EXPLICIT, true},
    [INSPACE_PREFER] = {offsetof(struct choices, prefer), INSPACE_PREFER_SPACE, true},
    [INSPACE_LAYOUT] = {offsetof(struct choices, layout), INSPACE_LAYOUT_TAIL, true},
    [INSPACE_REQUIRE] = {offsetof(struct choices, require), true, true},
    [INSPACE_ENCRYPT] = {offsetof(struct choices, encrypt), INSPACE_ENCRYPT_TRUSTED, true},
    [INSPACE_RECEIVE] = {offsetof(struct choices, wants_options), true, false},
    [INSPACE_KEEP_FRAMED] = {offsetof(struct choices, keep_framed), true, false},
};

static const struct number *find_number(int name)
{
    return (size_t)name < sizeof numbers / sizeof *numbers && numbers[name].max ? &numbers[name]
                                                                                : NULL;
}

void choices_start(struct sock *sock, struct choices choices, bool nonblocking)
{
    *writable_choices(sock) = choices;
    choices_set_nonblocking(sock, nonblocking);
}

void choices_set_nonblocking(struct sock *sock, bool nonblocking)
{
    writable_flags(sock)->nonblocking = nonblocking;
}

bool choices_set_pristine(struct sock *sock, bool pristine)
{
    return atomic_exchange(&writable_flags(sock)->pristine, pristine);
}

void choices_set_urgent_inline(struct sock *sock, bool urgent_inline)
{
    writable_choices(sock)->urgent_inline = urgent_inline;
}

void choices_set_low_water(struct sock *sock, int size)
{
    writable_choices(sock)->low_water = size > 0 ? size : 1;
}

void choices_set_peek_offset(struct sock *sock, int offset)
{
    writable_choices(sock)->has_peek_offset = offset >= 0;
    writable_choices(sock)->peek_offset = offset >= 0 ? (uint32_t)offset : 0;
}

int choices_set_options(struct sock *sock, bool prefix, struct bytes list)
{
    struct shared_local_options *options = writable_local_options(sock);

    if (!store_write(sock, prefix ? STORE_OWN_PREFIX : STORE_OWN_SUFFIX, 0, list))
        return -ENOBUFS;
    *(prefix ? &options->prefix_size : &options->suffix_size) = (uint16_t)list.size;
    options->has_suffix |= !prefix;
    return 0;
}

int choices_get_number(const struct sock *sock, int name)
{
    const struct number *number = find_number(name);

    return number ? ((const uint8_t *)&sock->shared->choices)[number->offset] : -ENOPROTOOPT;
}

int choices_set_number(struct sock *sock, int name, struct bytes value)
{
    struct choices *choices = writable_choices(sock);
    const struct number *number = find_number(name);
    unsigned chosen;

    if (!number)
        return -ENOPROTOOPT;
    if (value.size < sizeof chosen)
        return -EINVAL;
    memcpy(&chosen, value.data, sizeof chosen);
    if (chosen > number->max)
        return -EINVAL;
    if (number->early && !sock_is_early(sock))
        return -EISCONN;
    if (name == INSPACE_ENCRYPT && settings_encryption(&settings) > INSPACE_ENCRYPT_TRY &&
        chosen < settings_encryption(&settings))
        return -EPERM;

    ((uint8_t *)choices)[number->offset] = (uint8_t)chosen;
    if (name == INSPACE_MODE)
        choices->explicitly = chosen != INSPACE_MODE_OFF;
    return 0;
}

/* 0 for none. The kernel takes a negative one as "do not wait". */
static uint32_t timeout_ms(const void *value)
{
    struct timeval timeout;

    memcpy(&timeout, value, sizeof timeout);
    if (timeout.tv_sec < 0)
        return 1;
    if (timeout.tv_sec >= INT_MAX / 1000)
        return 0;
    return (uint32_t)(timeout.tv_sec * 1000 + (timeout.tv_usec + 999) / 1000);
}

void choices_note(struct sock *sock, unsigned long option, const void *value)
{
    struct choices *choices = writable_choices(sock);

    switch (option) {
    case OPTION(SOL_SOCKET, SO_RCVTIMEO_OLD):
    case OPTION(SOL_SOCKET, SO_RCVTIMEO_NEW):
        choices->has_timeouts = true;
        choices->timeout_ms[0] = timeout_ms(value);
        break;
    case OPTION(SOL_SOCKET, SO_SNDTIMEO_OLD):
    case OPTION(SOL_SOCKET, SO_SNDTIMEO_NEW):
        choices->has_timeouts = true;
        choices->timeout_ms[1] = timeout_ms(value);
        break;
    case OPTION(IPPROTO_TCP, TCP_FASTOPEN_CONNECT):
        choices->fast_open = memcmp(value, &(int){0}, sizeof(int)) != 0;
        break;
    case OPTION(IPPROTO_TCP, TCP_MAXSEG):
        choices->has_max_segment = memcmp(value, &(int){0}, sizeof(int)) != 0;
        break;
    default:
        break;
    }
}
