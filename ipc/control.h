/*
 * What the library and the daemon say to each other. All sockets are AF_UNIX and SOCK_SEQPACKET,
 * and fields are in host order.
 *
 * A *session* is a connection to the daemon's socket. Forked processes share one, so the library
 * takes nothing from it. The daemon writes to it only to turn it away, with a REPLY_DECLINED.
 * Each *call* has a socket pair of its own, the *channel*:
 *
 *   1. The library queues a request, with the program's socket attached, on the channel's far end.
 *   2. It sends that end over the session in a CONTROL_CALL, and keeps a copy.
 *   3. The daemon may peek at the request to inspect the socket, and closes that copy at once.
 *   4. Whoever reads the request off the queue owns the socket. The daemon does so just before it
 *      changes the socket. The library does so to take the socket back.
 *
 * So a late daemon finds nothing to touch, and a stopped one holds no socket open. Replies go to
 * the channel's near end. The channel hangs up when the caller has lost interest.
 */
#pragma once

#include "ipc/encryption.h"
#include "proto/endpoint.h"
#include "proto/stream_start.h"

#define CONTROL_DEFAULT_SOCKET "/run/inspace/inspaced.sock"
#define CONTROL_BOUND_SUFFIX "~" /* it is bound with this, and renamed when it is ready */

enum {
    CONTROL_VERSION = 1,
    CONTROL_DATA_MAX = 65536,   /* octets that may follow any of the structures below */
    CONTROL_HEARTBEAT_MS = 200, /* between REPLY_ALIVEs while a call is open */
    CONTROL_PATIENCE_MS = 700,  /* of silence, after which the library takes its socket back */
};

enum control_type {
    CONTROL_CALL = 1, /* carries a channel */

    /*
     * getsockname (§4.3). The daemon sends REPLY_PORT as soon as only one port can win. If that is
     * not so within `value` ms, it commits to the Ordinary port.
     */
    CONTROL_WANT_PORT,

    /*
     * The program's first write follows, or nothing if it waits for input instead. The daemon
     * delivers all of it, on the SYN-U as far as it may and otherwise through the winning socket,
     * even if the channel hangs up.
     */
    CONTROL_PAYLOAD,

    CONTROL_ADMIN, /* from the inspace command; the session is the admin protocol's from here on */
};

/* Begins each message on a session. */
struct control_message {
    uint16_t version;
    uint16_t type;
    uint32_t value;
    uint64_t socket_cookie; /* SO_COOKIE, which names one of this session's open calls */
};

enum request_type {
    REQUEST_CONNECT = 1,

    /*
     * Serve a listener, which may not be listening yet; or resume, and reread its socket options.
     * REPLY_LISTENING carries its accept queue: one for each listener, whoever asks. The queue is
     * also a session, for calls about that listener only, so workers that have dropped their
     * privileges can make them.
     */
    REQUEST_LISTEN,

    /*
     * The listener may be going to a program without the library, so give SYN-Us back to the
     * kernel. The queue stays, and gets a REPLY_NUDGE. Answered with REPLY_DECLINED.
     */
    REQUEST_PAUSE,

    /*
     * §2.3.3: pass the SYN that a REPLY_HELD announced on to `peer`, from this socket, and pass
     * the answer back. If the client completes that handshake, the reply is REPLY_FORWARDED.
     */
    REQUEST_FORWARD,
};

enum request_flag {
    REQUEST_REQUIRES_UPGRADE = 1 << 0, /* never complete an Ordinary Connection */
    REQUEST_AWAITS_PAYLOAD = 1 << 1,   /* hold the SYNs for a CONTROL_PAYLOAD */
    REQUEST_FAST_OPEN = 1 << 2,
    REQUEST_KEEPS_FRAMES = 1 << 3,    /* do not confirm a ModeSwitch request */
    REQUEST_EXPLICITLY = 1 << 4,      /* the program asked for Inner Space on this very socket */
    REQUEST_HAS_MAX_SEGMENT = 1 << 7, /* it set TCP_MAXSEG, if only to what that reads as unset */

    /* LISTEN only. */
    REQUEST_ACTIVATED = 1 << 1,   /* a service manager holds it, and starts the program on demand */
    REQUEST_REFUSES_ALL = 1 << 2, /* it requires encryption, which the program cannot have */
    REQUEST_KEEPS_SETTINGS = 1 << 5, /* if already served, keep its settings and options */
    REQUEST_FORWARDS = 1 << 6,       /* answer nothing, and queue REPLY_HELDs instead */

    /* CONNECT only. */
    REQUEST_PRISTINE = 1 << 5, /* no option that bears on a handshake has been set */
};

/* Followed by the prefix and suffix options, unpadded, and by any struct encryption_request. */
struct control_request {
    uint8_t type;
    uint8_t flags;
    uint8_t mode; /* these four as in inspace.h */
    uint8_t handshake;
    uint8_t prefer;
    uint8_t layout;
    struct endpoint peer; /* CONNECT, FORWARD */
    uint32_t scope_id;    /* CONNECT, FORWARD */
    union {
        int32_t backlog; /* LISTEN: as given to listen, or -1 to ask the socket */
        uint32_t ticket; /* FORWARD */
    };
    int32_t pid; /* for display only: a session outlives the process that opened it */
    uint16_t prefix_size;
    uint16_t suffix_size;
};

enum reply_type {
    REPLY_ALIVE = 1,
    REPLY_PORT,      /* `local` is final */
    REPLY_UPGRADED,  /* the socket is connected. On an accept queue, it is attached */
    REPLY_ORDINARY,  /* the socket is connected, as plain TCP, for `reason` */
    REPLY_DECLINED,  /* the socket is as it came: leave it to the kernel, for `reason` */
    REPLY_FAILED,    /* the socket is as it came, and connect fails with `error` */
    REPLY_LISTENING, /* the accept queue is attached. See ipc/voucher.h for its prefix */
    REPLY_NUDGE,     /* on an accept queue: whoever reads this accepts, so it should resume */
    REPLY_HELD,      /* on an accept queue: a SYN waits for a REQUEST_FORWARD with `ticket` */
    REPLY_FORWARDED, /* the socket is connected, and the client's connection is attached */

    /*
     * As REPLY_UPGRADED, and then a struct encryption_reply. Key agreement is over and its options
     * are left out of the lists: the next octet each way begins a record.
     */
    REPLY_ENCRYPTED,

    /* As REPLY_FAILED, and then a struct refusal. On an accept queue: a client was turned away. */
    REPLY_REFUSED,
};

/* REPLY_UPGRADED is followed by the peer's prefix and suffix options, as they arrived. */
struct control_reply {
    uint8_t type;
    uint8_t reason; /* enum reason */
    uint16_t error;
    struct endpoint local;
    struct endpoint peer;
    union {
        struct stream_start received;
        uint32_t ticket; /* HELD */
    };
    struct stream_start sent;
    uint16_t prefix_size;
    uint16_t suffix_size;
};
