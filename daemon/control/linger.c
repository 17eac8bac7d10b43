#include "daemon/control/linger.h"

#include <signal.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <sys/time.h>
#include <unistd.h>

enum {
    TICK_US = 5000,
    TICKS = 20, /* after the last guard, before the timer stops */
};

static atomic_int ticks_left;

static void set_timer(suseconds_t interval)
{
    setitimer(ITIMER_REAL, &(struct itimerval){{0, interval}, {0, interval}}, NULL);
}

static void tick(int number)
{
    (void)number;
    if (ticks_left > 0 && --ticks_left == 0)
        set_timer(0);
}

void linger_guard(void)
{
    static bool installed;

    if (!installed) {
        struct sigaction action = {.sa_handler = tick, .sa_flags = SA_RESTART};

        installed = sigaction(SIGALRM, &action, NULL) == 0;
    }
    if (atomic_exchange(&ticks_left, TICKS) == 0)
        set_timer(TICK_US);
}

void close_foreign(int fd)
{
    if (fd < 0)
        return;
    linger_guard();
    close(fd);
}
