/*
 * Sends standard input to a server, with an option ahead of each line that holds its number.
 * read_marks.py shows them. Any other server just gets the lines.
 *
 *     cc -o send_marks send_marks.c
 *     inspace run -- ./send_marks HOST PORT <FILE
 */
#include <err.h>
#include <inspace.h>
#include <netdb.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>

static int connect_to(const char *host, const char *port)
{
    struct addrinfo *found;
    int error = getaddrinfo(host, port, &(struct addrinfo){.ai_socktype = SOCK_STREAM}, &found);

    if (error)
        errx(1, "%s: %s", host, gai_strerror(error));

    int fd = socket(found->ai_family, SOCK_STREAM, 0);
    if (fd < 0 || connect(fd, found->ai_addr, found->ai_addrlen) < 0)
        err(1, "connect");
    freeaddrinfo(found);
    return fd;
}

static int is_upgraded(int fd)
{
    struct inspace_info info = {.reason = "the library is not loaded"};

    getsockopt(fd, SOL_INSPACE, INSPACE_INFO, &info, &(socklen_t){sizeof info});
    if (info.state != INSPACE_STATE_UPGRADED)
        warnx("sending no marks: %s", info.reason);
    return info.state == INSPACE_STATE_UPGRADED;
}

int main(int argc, char **argv)
{
    char line[4096];

    if (argc != 3)
        errx(2, "usage: send_marks HOST PORT");

    int fd = connect_to(argv[1], argv[2]);
    int upgraded = is_upgraded(fd);
    for (uint32_t number = 1; fgets(line, sizeof line, stdin); number++) {
        uint8_t mark[8] = {254, sizeof mark, 'm', 'k'}; /* kind, length, ExID */

        memcpy(mark + 4, &(uint32_t){htonl(number)}, 4);
        if (upgraded && setsockopt(fd, SOL_INSPACE, INSPACE_SEND, mark, sizeof mark) < 0)
            err(1, "INSPACE_SEND");
        if (send(fd, line, strlen(line), MSG_NOSIGNAL) < 0)
            err(1, "send");
    }
    return 0;
}
