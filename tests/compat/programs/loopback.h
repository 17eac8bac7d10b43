/* What the test programs share: a check that ends the program, and a connection to itself. */
#pragma once

#include <errno.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#define CHECK(condition) check((condition), #condition, __LINE__)

static inline void check(bool holds, const char *condition, int line)
{
    if (holds)
        return;
    (void)fprintf(stderr, "line %d: %s does not hold (errno %d)\n", line, condition, errno);
    _exit(EXIT_FAILURE);
}

struct connection {
    int client;
    int server;
};

static inline int listen_on_loopback(struct sockaddr_in *address)
{
    socklen_t size = sizeof *address;
    int listener = socket(AF_INET, SOCK_STREAM, 0);

    *address = (struct sockaddr_in){.sin_family = AF_INET, .sin_addr = {htonl(INADDR_LOOPBACK)}};
    CHECK(bind(listener, (struct sockaddr *)address, size) == 0);
    CHECK(listen(listener, SOMAXCONN) == 0);
    CHECK(getsockname(listener, (struct sockaddr *)address, &size) == 0);
    return listener;
}

static inline int connect_to(const struct sockaddr_in *address)
{
    int client = socket(AF_INET, SOCK_STREAM, 0);

    CHECK(setsockopt(client, IPPROTO_TCP, TCP_NODELAY, &(int){1}, sizeof(int)) == 0);
    CHECK(connect(client, (const struct sockaddr *)address, sizeof *address) == 0);
    return client;
}

static inline struct connection connect_to_self(void)
{
    struct sockaddr_in address;
    int listener = listen_on_loopback(&address);
    struct connection connection = {.client = connect_to(&address)};

    connection.server = accept(listener, NULL, NULL);
    CHECK(connection.server >= 0);
    close(listener);
    return connection;
}
