/* The resume sockets (ipc/voucher.h). Anyone may connect, so a caller holds little, and briefly. */
#pragma once

#include "daemon/control/session.h"
#include "daemon/control/voucher.h"

/* One that cannot be made is logged, and done without. `vouchers` must outlive the result. */
struct resume *resume_open(struct users *users, struct sessions *sessions,
                           const struct vouchers *vouchers, const char *socket_path);
void resume_close(struct resume *resume);
