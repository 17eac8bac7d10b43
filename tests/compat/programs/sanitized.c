/* For a sanitizer: says hello to itself. With an argument, it reads past the end of its buffer. */
#include "loopback.h"

int main(int argc, char **argv)
{
    static const char message[] = "hello";
    struct connection connection = connect_to_self();
    char *buffer = malloc(sizeof message + 1 - (size_t)argc);

    (void)argv;
    CHECK(write(connection.client, message, sizeof message) == sizeof message);
    CHECK(read(connection.server, buffer, sizeof message) == sizeof message);
    puts(buffer);
    free(buffer);
    return 0;
}
