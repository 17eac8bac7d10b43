/* Turns the winning handshake into the program's own connected socket. */
#pragma once

#include "daemon/client/connect.h"

/* Gives the handshake's winner to the program's socket, and ends the connect, at once or later. */
void hand_off_begin(struct connect *connect);
