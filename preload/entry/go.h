/* Go makes its own system calls, so it would read our frames and never see a listener's queue. */
#pragma once

#include <signal.h>

/* Go that is loaded by dlopen shows itself by the handler that it sets, before dlopen returns. */
void go_notice_handler(int number, const struct sigaction *action);
