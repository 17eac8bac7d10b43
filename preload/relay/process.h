/* Becoming a relay. Each is for a process that has nothing else to do, and never returns. */
#pragma once

#include "preload/relay/relay.h"

_Noreturn void relay_become(struct relay *relay);

/* `near` holds a transfer of the connection, with the program's end as its extra descriptor. */
_Noreturn void relay_become_for_transfer(int near);

/* Likewise, in a fork of the program itself, for where inspace-relay cannot be executed. */
_Noreturn void relay_become_in_fork(int near);
