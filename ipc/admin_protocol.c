#include "ipc/admin_protocol.h"

#include <errno.h>
#include <sys/socket.h>
#include <unistd.h>

#define TERMINATE(text) ((text)[sizeof(text) - 1] = '\0')

static const struct {
    size_t item_size;
    bool many;
} bodies[] = {
    [ADMIN_DONE] = {sizeof(struct admin_done), false},
    [ADMIN_SHOW] = {sizeof(struct admin_server), false},
    [ADMIN_STAGE] = {sizeof(struct admin_entry), true},
    [ADMIN_PROBE] = {sizeof(struct admin_server), false},
    [ADMIN_SUMMARY] = {sizeof(struct admin_summary), false},
    [ADMIN_COUNTERS] = {sizeof(struct admin_counter), true},
    [ADMIN_ENTRIES] = {sizeof(struct admin_entry), true},
    [ADMIN_HANDSHAKES] = {sizeof(struct handshake_report), true},
    [ADMIN_LOST] = {sizeof(uint64_t), false},
    [ADMIN_STEP] = {sizeof(struct probe_step), false},
    [ADMIN_RESULT] = {sizeof(struct probe_result), false},
    [ADMIN_SELF_TEST] = {sizeof(struct admin_self_test), false},
    [ADMIN_ADD_PEER] = {sizeof(struct admin_peer), false},
    [ADMIN_REMOVE_PEER] = {sizeof(struct admin_peer), false},
    [ADMIN_PUBLIC_KEY] = {DH_SIZE, false},
    [ADMIN_PEER_LINES] = {sizeof(char), true},
    [ADMIN_IDENTITY] = {sizeof(struct admin_identity), false},
    [ADMIN_WATCHED] = {sizeof(struct watched_handshake), true},
    [ADMIN_ENCRYPTION] = {sizeof(struct probe_encryption), false},
};

size_t admin_item_size(enum admin_type type)
{
    return bodies[type].item_size;
}

static void terminate_key_report(struct key_report *report)
{
    TERMINATE(report->peer.name);
    TERMINATE(report->peer.user);
    TERMINATE(report->refusal);
}

static void terminate_strings(struct admin_message *message)
{
    if (message->header.type == ADMIN_DONE) {
        TERMINATE(message->done.message);
    } else if (message->header.type == ADMIN_SUMMARY) {
        TERMINATE(message->summary.version);
        TERMINATE(message->summary.storage_error);
    } else if (message->header.type == ADMIN_SELF_TEST) {
        TERMINATE(message->self_test.step);
        TERMINATE(message->self_test.error);
    } else if (message->header.type == ADMIN_ADD_PEER ||
               message->header.type == ADMIN_REMOVE_PEER) {
        TERMINATE(message->peer.name);
        TERMINATE(message->peer.from);
    } else if (message->header.type == ADMIN_IDENTITY) {
        TERMINATE(message->identity.key_error);
        TERMINATE(message->identity.peers_error);
    } else if (message->header.type == ADMIN_ENCRYPTION) {
        terminate_key_report(&message->encryption.key);
    } else if (message->header.type == ADMIN_WATCHED) {
        for (size_t i = 0; i < message->count; i++)
            terminate_key_report(&message->watched[i].key);
    } else if (message->header.type == ADMIN_COUNTERS) {
        for (size_t i = 0; i < message->count; i++) {
            TERMINATE(message->counters[i].name);
            TERMINATE(message->counters[i].text);
        }
    }
}

bool admin_message_check(struct admin_message *message, size_t size)
{
    const struct admin_header *header = &message->header;

    if (size < sizeof *header || size > ADMIN_MESSAGE_MAX || header->type < ADMIN_DONE ||
        header->type >= sizeof bodies / sizeof *bodies ||
        (header->version != ADMIN_VERSION && header->type != ADMIN_DONE))
        return false;

    size_t item_size = bodies[header->type].item_size;

    size -= sizeof *header;
    if (bodies[header->type].many ? size % item_size != 0 : size != item_size)
        return false;
    message->count = item_size ? size / item_size : 0;
    terminate_strings(message);
    return true;
}

bool admin_message_send(int fd, enum admin_type type, const void *items, size_t count)
{
    struct admin_header header = {ADMIN_VERSION, type};
    struct iovec parts[] = {
        {&header, sizeof header},
        {(void *)items, count * admin_item_size(type)},
    };
    struct msghdr message = {.msg_iov = parts, .msg_iovlen = 2};

    return TEMP_FAILURE_RETRY(sendmsg(fd, &message, MSG_NOSIGNAL)) >= 0;
}
