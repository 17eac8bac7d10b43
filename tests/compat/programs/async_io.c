/* Tries POSIX AIO and libaio on a connection and on a file, and prints what came of each. */
#include "loopback.h"

#include <aio.h>
#include <libaio.h>
#include <string.h>
#include <sys/mman.h>

static char message[] = "hello";

static void report(const char *call, int error)
{
    printf("%s: %s\n", call, strerror(error));
}

static void try_libaio(int socket, int file)
{
    io_context_t context = NULL;
    struct iocb to_file, to_socket;
    struct iocb *requests[] = {&to_file, &to_socket};

    CHECK(io_setup(2, &context) == 0);
    io_prep_pwrite(&to_file, file, message, strlen(message), 0);
    io_prep_pwrite(&to_socket, socket, message, strlen(message), 0);
    report("io_submit", -io_submit(context, 1, &requests[1]));
    printf("before the socket: %d\n", io_submit(context, 2, requests));
}

int main(void)
{
    struct connection connection = connect_to_self();
    int file = memfd_create("file", 0);
    char received[sizeof message] = "";
    struct aiocb request = {.aio_fildes = connection.server,
                            .aio_buf = received,
                            .aio_nbytes = strlen(message),
                            .aio_lio_opcode = LIO_READ};
    struct aiocb *list[] = {&request};

    CHECK(write(connection.client, message, strlen(message)) > 0);
    report("aio_read", aio_read(&request) < 0 ? errno : 0);
    report("aio_write", aio_write(&request) < 0 ? errno : 0);
    report("lio_listio", lio_listio(LIO_WAIT, list, 1, NULL) < 0 ? errno : 0);
    try_libaio(connection.client, file);

    request.aio_fildes = file;
    CHECK(lio_listio(LIO_WAIT, list, 1, NULL) == 0);
    printf("file: %zd\n", aio_return(&request));
    memset(received, 0, sizeof received);
    CHECK(read(connection.server, received, strlen(message)) > 0);
    printf("socket: %s\n", received);
    return 0;
}
