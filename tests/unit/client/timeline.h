/*
 * Handshakes written as timelines. Events are separated by commas, and each begins with its time in
 * milliseconds if that has moved on. Ports are numbered from 1 as they are reserved.
 *
 *   < SYN/ACK 2    this arrives on port 2; also SYN/ACK-U, SYN/ACK+data, RST, abort, ACK, ICMP,
 *                  too-big and Retry
 *   ? port 200     the program wants its port within 200 ms; also "? write 5" and "? close"
 *   > SYN-U 1      the client sends this; also SYN, SYN-O, alternative and RST
 *   = upgraded 1   it has an outcome, a final port, or a lesson for the whitelist
 *
 * The inputs are played, and all that the client then ever does must read as the rest.
 */
#pragma once

#include "proto/client/client.h"

struct timeline {
    const char *name;
    const char *events;
    struct client_plan plan;
    bool one_port; /* no more can be reserved */
    uint32_t timeout_ms;
};

/* Runs each as a cmocka test. */
int timelines_run(const char *group, const struct timeline *timelines, size_t count);
