/*
 * Takes the steps that its arguments name, on standard input and output. It is built twice, once
 * statically, to stand for any program that inherits a socket.
 */
#include <errno.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

static void check(long result)
{
    if (result < 0) {
        fputs(strerrorname_np(errno), stderr);
        exit(EXIT_FAILURE);
    }
}

static void say(const char *text, size_t size)
{
    for (ssize_t sent; size > 0; text += sent, size -= (size_t)sent)
        check(sent = write(STDOUT_FILENO, text, size));
}

static void echo(size_t size)
{
    static char buffer[1 << 16];
    ssize_t got = 1;

    for (; size > 0 && got > 0; size -= (size_t)got) {
        check(got = read(STDIN_FILENO, buffer, size < sizeof buffer ? size : sizeof buffer));
        say(buffer, (size_t)got);
    }
}

static void serve(int fd)
{
    check(fd);
    check(dup2(fd, STDIN_FILENO));
    check(dup2(fd, STDOUT_FILENO));
    close(fd);
}

static void receive_descriptor(void)
{
    _Alignas(struct cmsghdr) char control[CMSG_SPACE(sizeof(int))] = "";
    struct msghdr message = {.msg_iov = &(struct iovec){(char[1]){0}, 1},
                             .msg_iovlen = 1,
                             .msg_control = control,
                             .msg_controllen = sizeof control};
    int fd;

    check(recvmsg(STDIN_FILENO, &message, 0));
    memcpy(&fd, CMSG_DATA((struct cmsghdr *)control), sizeof fd);
    serve(fd);
}

static void take_step(const char *step)
{
    const char *value = strchr(step, '=') ? strchr(step, '=') + 1 : "";

    if (strncmp(step, "say=", 4) == 0)
        say(value, strlen(value));
    else if (strncmp(step, "echo", 4) == 0)
        echo(*value ? strtoul(value, NULL, 10) : SIZE_MAX);
    else if (strncmp(step, "use=", 4) == 0)
        serve((int)strtol(value, NULL, 10));
    else if (strcmp(step, "accept") == 0)
        serve(accept(STDIN_FILENO, NULL, NULL));
    else if (strcmp(step, "receive") == 0)
        receive_descriptor();
    else if (strcmp(step, "shutdown") == 0)
        check(shutdown(STDOUT_FILENO, SHUT_WR));
    else if (strcmp(step, "close") == 0)
        check(close(STDIN_FILENO) | close(STDOUT_FILENO));
    else if (strcmp(step, "falter") == 0) /* as an exit does, if it is preempted */
        check(close(STDIN_FILENO) | usleep(30000));
    else if (strcmp(step, "pause") == 0)
        sleep(60);
    else
        abort();
}

int main(int count, char **arguments)
{
    for (int i = 1; i < count; i++)
        take_step(arguments[i]);
    return EXIT_SUCCESS;
}
