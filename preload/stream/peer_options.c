#include "preload/stream/peer_options.h"

#include "preload/base/memory.h"
#include "preload/state/log.h"
#include "preload/state/store.h"

SHARED_OWNER(peer_options);

/* Logs a list, and copies the options in it that are for programs. */
static uint16_t keep_options(const struct shared_socket *shared, const char *place,
                             struct bytes list, uint8_t *out)
{
    struct tcp_option option;
    uint8_t *end = out;

    while (option_next(&list, &option)) {
        if (option_is_outer_only(&option) || option_is_reserved(&option))
            continue;
        log_option(shared, place, 0, &option);
        if (out)
            end = option_put(end, option.kind, option.data);
    }
    return (uint16_t)(end - out);
}

void peer_options_keep(struct sock *sock, const uint8_t *lists, size_t prefix_size,
                       size_t suffix_size)
{
    struct shared_peer_options *options = writable_peer_options(sock);
    struct bytes suffix = {lists, prefix_size + suffix_size};
    uint8_t small[sizeof options->octets];
    uint8_t *kept = suffix.size <= sizeof small ? small : scratch_take(suffix.size);
    struct bytes prefix = bytes_take(&suffix, prefix_size);

    options->prefix_size = keep_options(sock->shared, "prefix", prefix, kept);
    options->suffix_size =
        keep_options(sock->shared, "suffix", suffix, kept ? kept + options->prefix_size : NULL);

    struct bytes both = {kept, (size_t)options->prefix_size + options->suffix_size};
    if (kept && both.size <= sizeof options->octets)
        bytes_put(options->octets, both);
    options->lost = !kept || (both.size > sizeof options->octets &&
                              !store_write(sock, STORE_PEER_OPTIONS, 0, both));
    if (kept != small)
        scratch_give(kept);
}

bool peer_options_read(const struct sock *sock, size_t offset, void *out, size_t size)
{
    const struct shared_peer_options *options = &sock->shared->peer_options;

    if (options->lost)
        return false;
    if ((size_t)options->prefix_size + options->suffix_size > sizeof options->octets)
        return store_read(sock, STORE_PEER_OPTIONS, offset, out, size);
    bytes_put(out, (struct bytes){options->octets + offset, size});
    return true;
}
