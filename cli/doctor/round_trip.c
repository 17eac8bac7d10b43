#include "cli/doctor/round_trip.h"

#include "cli/cli.h"
#include "proto/crypto/suite.h"
#include "proto/endpoint.h"
#include "wrap/settings.h"

#include <arpa/inet.h>
#include <errno.h>
#include <inspace.h>
#include <signal.h>
#include <stdio.h>
#include <unistd.h>

struct trip {
    union socket_address address;
    int listener;
    int client;
    int server;
};

static bool fail(const char *error)
{
    printf("error=%s\n", error);
    return false;
}

static struct inspace_info info_of(int fd)
{
    struct inspace_info info = {.state = INSPACE_STATE_UNCONNECTED};

    getsockopt(fd, SOL_INSPACE, INSPACE_INFO, &info, &(socklen_t){sizeof info});
    return info;
}

/* Judges a call on `fd` that has just returned `result`, and should have left it in `state`. */
static bool expect_state(int fd, int result, enum inspace_state state)
{
    int error = errno;
    struct inspace_info info = info_of(fd);

    if (result >= 0 && info.state == state)
        return true;
    if (*info.reason)
        printf("reason=%s\n", info.reason);
    return fail(result < 0 ? g_strerror(error) : "it is plain TCP");
}

static bool load(struct trip *trip)
{
    trip->listener = socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0);
    trip->client = socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0);
    if (trip->listener < 0 || trip->client < 0)
        return fail(g_strerror(errno));

    /* With no fallback to race against, a busy host passes too. */
    return setsockopt(trip->client, SOL_INSPACE, INSPACE_REQUIRE, &(int){1}, sizeof(int)) == 0 ||
           fail("the library was not loaded");
}

static bool start_listening(struct trip *trip)
{
    socklen_t size = sizeof trip->address.v4;

    trip->address.v4.sin_family = AF_INET;
    inet_pton(AF_INET, ROUND_TRIP_ADDRESS, &trip->address.v4.sin_addr);
    if (bind(trip->listener, &trip->address.any, size) < 0 ||
        getsockname(trip->listener, &trip->address.any, &size) < 0)
        return fail(g_strerror(errno));
    printf("port=%u\n", ntohs(trip->address.v4.sin_port));
    return expect_state(trip->listener, listen(trip->listener, 1), INSPACE_STATE_LISTENING);
}

static bool connect_client(struct trip *trip)
{
    return expect_state(trip->client,
                        connect(trip->client, &trip->address.any, sizeof trip->address.v4),
                        INSPACE_STATE_UPGRADED);
}

static bool accept_server(struct trip *trip)
{
    trip->server = accept4(trip->listener, NULL, NULL, SOCK_CLOEXEC);
    return expect_state(trip->server, trip->server, INSPACE_STATE_UPGRADED);
}

static bool read_session_id(int fd, uint8_t id[HASH_SIZE])
{
    return getsockopt(fd, SOL_INSPACE, INSPACE_SESSION_ID, id, &(socklen_t){HASH_SIZE}) == 0;
}

static bool compare_sessions(struct trip *trip)
{
    uint8_t clients[HASH_SIZE];
    uint8_t servers[HASH_SIZE];

    if (!g_getenv(settings_table[SETTING_PEERS].variable))
        return true;
    if (!read_session_id(trip->client, clients) || !read_session_id(trip->server, servers))
        return fail("it is not encrypted");
    if (info_of(trip->client).flags & INSPACE_POST_QUANTUM)
        puts("post-quantum=yes");
    return memcmp(clients, servers, HASH_SIZE) == 0 || fail("its two ends have different sessions");
}

static bool carry(int from, int to, const char *text)
{
    ssize_t size = (ssize_t)strlen(text);
    char received[64] = "";

    if (send(from, text, (size_t)size, MSG_NOSIGNAL) < 0 ||
        recv(to, received, (size_t)size, MSG_WAITALL) < 0)
        return fail(g_strerror(errno));
    return g_str_equal(text, received) || fail("what arrived is not what was sent");
}

static bool carry_to_server(struct trip *trip)
{
    return carry(trip->client, trip->server, "a request from the client");
}

static bool carry_to_client(struct trip *trip)
{
    return carry(trip->server, trip->client, "the server's answer to it");
}

int round_trip_make(void)
{
    static const struct {
        const char *name;
        bool (*take)(struct trip *trip);
    } steps[] = {
        {"load", load},
        {"listen", start_listening},
        {"connect", connect_client},
        {"accept", accept_server},
        {"keys", compare_sessions},
        {"client-data", carry_to_server},
        {"server-data", carry_to_client},
    };
    struct trip trip = {0};

    setlinebuf(stdout);
    (void)signal(SIGALRM, SIG_DFL);
    alarm(ROUND_TRIP_SECONDS);
    for (size_t i = 0; i < G_N_ELEMENTS(steps); i++) {
        printf("step=%s\n", steps[i].name);
        if (!steps[i].take(&trip))
            return STATUS_FAILED;
    }
    return STATUS_OK;
}
