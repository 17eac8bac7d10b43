/* Makes a TCP socket that the library never hears of. */
#include <sys/socket.h>
#include <sys/syscall.h>

long inline_socket(void);

long inline_socket(void)
{
#ifdef __aarch64__
    register long result __asm__("x0") = AF_INET, type __asm__("x1") = SOCK_STREAM;
    register long protocol __asm__("x2") = 0, number __asm__("x8") = SYS_socket;

    __asm__ volatile("svc 0" : "+r"(result) : "r"(type), "r"(protocol), "r"(number));
#else
    long result = SYS_socket;

    __asm__ volatile("syscall"
                     : "+a"(result)
                     : "D"(AF_INET), "S"(SOCK_STREAM), "d"(0)
                     : "rcx", "r11");
#endif
    return result;
}
