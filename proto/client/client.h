/*
 * The client's Dual Handshake (§2.1, A.2). It is handed segments and the time, in microseconds,
 * and sends through its caller. After each input, look at `outcome` and client_deadline.
 */
#pragma once

#include "proto/client/attempt.h"
#include "proto/client/opening.h"
#include "proto/hint.h"
#include "proto/reason.h"

#define CLIENT_NEVER UINT64_MAX

enum {
    CLIENT_PORTS_MAX = 4, /* two SYNs, an Alternative SYN-U, and a last Ordinary SYN */
    CLIENT_SYN_RETRIES = 6,
};

struct client_io {
    /* Reserves another port at the same local address. It stays so until the handshake is over. */
    bool (*reserve)(void *context, struct client_port *out);
    void (*send)(void *context, const struct segment *segment);

    /*
     * For a plan that `offers_key`: the suffix options of another SYN-U, and no longer ones. It is
     * to have a Retry's `token`, or if that is NULL, to do without the KEM key.
     */
    struct bytes (*revise)(void *context, const struct bytes *token);
};

/* What the plan points to must last as long as the handshake. */
struct client_plan {
    struct client_port port; /* the SYN-U's */
    struct endpoint peer;
    uint16_t path_mss;
    uint16_t syn_data_max; /* or 0 for all that the MSS allows */
    struct offer offer;
    uint16_t window;

    struct syn_data syn_u; /* without payload; see opening_put_suffix */
    uint8_t *buffer;       /* of client_buffer_size octets */

    enum inspace_handshake handshake;
    enum inspace_prefer prefer;
    bool requires_upgrade;
    bool awaits_payload;
    bool one_port; /* the SYNs take turns on it */
    bool offers_key;
    bool can_shrink;       /* by dropping the KEM key */
    bool requires_key;     /* so no Ordinary SYN is sent */
    bool whitelisted;      /* §3.1: send a lone SYN-U */
    uint32_t known_rtt_us; /* 0 if unknown */
};

enum client_outcome {
    CLIENT_PENDING,
    CLIENT_UPGRADED,
    CLIENT_ORDINARY,
    CLIENT_FAILED,
};

struct client {
    enum client_outcome outcome;
    enum reason reason;  /* why it is not upgraded */
    int error;           /* what connect fails with */
    uint16_t final_port; /* 0 until client_want_port has its answer */

    /* The rest is the handshake's own. */
    struct client_plan plan;
    const struct client_io *io;
    void *context;
    struct attempt upgraded;
    struct attempt ordinary;
    enum reason verdict;  /* on the SYN-U, once it cannot win */
    int upgraded_error;   /* what closed the SYN-U's connection */
    unsigned syn_u_limit; /* on its transmissions */
    unsigned retries;     /* that the server has asked for */
    bool shrank;
    int ordinary_error; /* what closed the Ordinary Connection */
    bool sent_syn_o;    /* on the present Ordinary Connection */
    bool deferred;      /* the Ordinary SYN followed a silence */
    bool server_is_upgraded;
    bool path_carries_syn;
    struct syn_data answer; /* of the SYN/ACK-U */
    size_t answer_size;

    uint64_t started_at;
    uint64_t patience;
    uint64_t interval; /* doubles with each retransmission */
    uint64_t timer;
    uint64_t port_timer;
};

/* 0 if the options do not fit one packet. */
size_t client_buffer_size(const struct client_plan *plan);

void client_start(struct client *client, const struct client_plan *plan, const struct client_io *io,
                  void *context, uint64_t now);

/* As TCP_SYNCNT and TCP_USER_TIMEOUT (0 for none) limit the kernel's connect. */
void client_limit(struct client *client, unsigned syn_retries, uint32_t timeout_ms);

/* The program's first write, which may be empty. As much as fits rides on a SYN-U that waited. */
void client_offer_payload(struct client *client, struct bytes payload, uint64_t now);

/* §4.3: sets `final_port` as soon as only one port can win, and within `patience` at the latest. */
void client_want_port(struct client *client, uint64_t patience, uint64_t now);

/* The caller has matched the addresses, and checked the checksum. */
void client_receive(struct client *client, const struct segment *segment, uint64_t now);
void client_receive_error(struct client *client, const struct icmp_error *error, uint64_t now);

/* CLIENT_NEVER once it is over. That can be later than the outcome, to hear a late SYN/ACK-U. */
uint64_t client_deadline(const struct client *client);
void client_tick(struct client *client, uint64_t now);

/* Resets whatever is open, and a winner that has not been acknowledged. */
void client_cancel(struct client *client);

/* What the whitelist should learn: HINT_NONE, for now or for good, if nothing. */
enum hint client_lesson(const struct client *client);

/* Whether the path lost the SYN-U with the KEM key, and at once carried the one without. */
bool client_lost_kem(const struct client *client);
uint32_t client_rtt(const struct client *client);

/* The winning connection, as the kernel is to take it over. */
struct client_winner {
    struct endpoint local;
    struct terms terms;
    uint32_t timestamp;
    uint32_t send_next;
    uint32_t receive_next;
    uint32_t send_window;
    uint32_t receive_window;

    struct syn_data syn;    /* as far as the server took it; empty if Ordinary */
    struct syn_data answer; /* points into the SYN/ACK-U; empty if Ordinary */
    size_t answer_size;     /* as TCP data */
    struct opening opening;
};

/* For CLIENT_UPGRADED, call it while the segment that decided so is still there. */
struct client_winner client_winner(const struct client *client, uint64_t now);

/* Whether the winner's SYN/ACK may be on its way once more. */
bool client_may_be_answered_again(const struct client *client, uint64_t now);

/* Completes the handshake, with `frame` on the ACK: see opening_put_echo. */
void client_acknowledge(struct client *client, const struct client_winner *winner,
                        struct bytes frame);
