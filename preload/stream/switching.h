/* When to stop framing (A.1), which both directions have a part in. */
#pragma once

#include "preload/state/sock.h"

void switching_start(struct sock *sock);

/* After the program has set an option of inspace.h. */
void switching_follow_choices(struct sock *sock, bool new_mode);

/* A ModeSwitch has come, or gone. */
void switching_received(struct sock *sock, enum switch_message message);
void switching_sent(struct sock *sock, enum switch_message message);

/* INSPACE_MODE=auto goes by the payload since the last option. */
void switching_count_received(struct sock *sock, size_t size);
void switching_count_sent(struct sock *sock, size_t size);
void switching_note_option(struct sock *sock);

/* What rides in the head of a frame with this much in it. */
enum switch_message switching_due(struct sock *sock, size_t options_size, size_t payload_size);
