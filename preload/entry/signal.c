#include "preload/base/signals.h"
#include "preload/entry/entry.h"
#include "preload/entry/go.h"

#pragma GCC diagnostic ignored "-Wdeprecated-declarations" /* sigset */

EXPORT int sigaction(int number, const struct sigaction *action, struct sigaction *old)
{
    go_notice_handler(number, action);
    return (int)to_libc(signals_change(number, action, old));
}
EXPORT_ALIAS(__sigaction, sigaction);

EXPORT sighandler_t signal(int number, sighandler_t handler)
{
    return signals_adopt(number, REAL(signal)(number, handler));
}
EXPORT_ALIAS(bsd_signal, signal);
EXPORT_ALIAS(ssignal, signal);

EXPORT sighandler_t sysv_signal(int number, sighandler_t handler)
{
    return signals_adopt(number, REAL(sysv_signal)(number, handler));
}
EXPORT_ALIAS(__sysv_signal, sysv_signal);

EXPORT sighandler_t sigset(int number, sighandler_t handler)
{
    return signals_adopt(number, REAL(sigset)(number, handler));
}
