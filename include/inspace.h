/*
 * Inner Space for programs that know about it.
 *
 * Everything goes through setsockopt, getsockopt, control messages and poll, so there is nothing
 * to link. Without libinspace.so, both socket calls fail with ENOPROTOOPT or EOPNOTSUPP. The kernel
 * ignores control messages that it does not know, so read INSPACE_INFO before sending any.
 *
 * An "option list" is TCP options as they stand on the wire: kind, length, data. Padding is added
 * and removed for you.
 *
 * A connection is encrypted only if INSPACE_INFO has INSPACE_ENCRYPTED. Then INSPACE_PEER_KEY to
 * INSPACE_SESSION_ID say who is at the other end; on any other they fail with ENOKEY. Below
 * INSPACE_ENCRYPT_TRUSTED any key is let in, so believe the user only if the name is not "".
 */
#ifndef INSPACE_H
#define INSPACE_H

#include <stdint.h>

#define SOL_INSPACE 0x4953

/* Socket options. Those marked "early" are set before connect, or at any time on a listener. */
#define INSPACE_INFO 1         /* get: struct inspace_info */
#define INSPACE_MODE 2         /* int. INSPACE_MODE_OFF on a connection asks the peer to switch */
#define INSPACE_HANDSHAKE 3    /* int, early */
#define INSPACE_PREFER 4       /* int, early */
#define INSPACE_LAYOUT 5       /* int, early */
#define INSPACE_REQUIRE 6      /* int, early: fail with EPROTONOSUPPORT rather than fall back */
#define INSPACE_PREFIX 7       /* option list for the SYN-U or SYN/ACK-U, early */
#define INSPACE_SUFFIX 8       /* likewise; replaces INSPACE_OPTIONS from the environment */
#define INSPACE_PEER_PREFIX 9  /* get: option list from the peer's SYN-U or SYN/ACK-U */
#define INSPACE_PEER_SUFFIX 10 /* likewise */
#define INSPACE_SEND 11        /* set: send an option list now. As a cmsg: ahead of the payload */
#define INSPACE_RECEIVE 12     /* int: queue the options that arrive in the stream */
#define INSPACE_NEXT 13        /* get: take a struct inspace_option, or EAGAIN. Also a cmsg */
#define INSPACE_KEEP_FRAMED 14 /* int: refuse the peer's requests to switch off */
#define INSPACE_ENCRYPT 15     /* int, early. It cannot go below what the environment demands */
#define INSPACE_PEER_KEY 16    /* get: the peer's public key, 32 octets */
#define INSPACE_PEER_NAME 17   /* get: that key's name in the peer list, as a string, or "" */
#define INSPACE_PEER_USER 18   /* get: the user that a client named, as a string, or "" */
#define INSPACE_SESSION_ID 19  /* get: 32 octets, the same at both ends and on no other */
#define INSPACE_REKEY 20       /* set: change the sending key now. Any value */

/* The poll event for "INSPACE_NEXT has an option". It is POLLRDBAND, which TCP never raises. */
#define INSPACE_POLL_OPTION 0x080

enum inspace_mode {
    INSPACE_MODE_ON,        /* framed, unless the peer asks to switch off */
    INSPACE_MODE_AUTO,      /* switched off after 1 MiB with no option */
    INSPACE_MODE_HANDSHAKE, /* switched off after the handshake */
    INSPACE_MODE_OFF,
};

enum inspace_handshake {
    INSPACE_HANDSHAKE_IMPLICIT,
    INSPACE_HANDSHAKE_EXPLICIT,
};

enum inspace_prefer {
    INSPACE_PREFER_LATENCY,
    INSPACE_PREFER_SPACE,
};

enum inspace_layout {
    INSPACE_LAYOUT_HEAD,
    INSPACE_LAYOUT_TAIL,
};

enum inspace_encrypt {
    INSPACE_ENCRYPT_OFF,
    INSPACE_ENCRYPT_TRY,     /* if the peer offers or answers, with any key */
    INSPACE_ENCRYPT_REQUIRE, /* with any key, or no connection */
    INSPACE_ENCRYPT_TRUSTED, /* with a key from the host's peer list, or no connection */
};

enum inspace_state {
    INSPACE_STATE_UNCONNECTED,
    INSPACE_STATE_CONNECTING,
    INSPACE_STATE_ORDINARY,  /* plain TCP, as a connection or a listener: see the reason */
    INSPACE_STATE_UPGRADED,  /* stays so after a switch: see the flags */
    INSPACE_STATE_LISTENING, /* a listener that accepts Upgraded Connections */
};

#define INSPACE_SENDS_FRAMES 0x1
#define INSPACE_RECEIVES_FRAMES 0x2
#define INSPACE_ENCRYPTED 0x4
#define INSPACE_POST_QUANTUM 0x8

struct inspace_info {
    uint32_t state;  /* enum inspace_state */
    uint32_t flags;  /* the four above */
    char reason[32]; /* why it is not upgraded, as INSPACE_LOG names it; otherwise empty */
};

struct inspace_option {
    uint64_t offset; /* payload octets that come before the option */
    uint8_t kind;
    uint8_t size; /* of data */
    uint8_t data[254];
};

#endif
