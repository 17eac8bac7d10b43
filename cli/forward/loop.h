/* An event loop whose cost does not grow with the number of idle connections. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

struct watch {
    int fd;
    uint32_t events; /* private */
    void (*ready)(void *owner);
    void *owner;
};

bool loop_open(void);

/* Handles one event, or none if `timeout_ms` passes first. So a handler may free any watch. */
void loop_turn(int timeout_ms);

/* Calls `ready` while any of these epoll events holds, or an error. With 0, never. */
bool watch_for(struct watch *watch, uint32_t events);

/* Closes the descriptor, unless it is -1 already. */
void watch_close(struct watch *watch);
