/* Vouchers (ipc/voucher.h), under a secret that outlives the daemon. */
#pragma once

#include "ipc/voucher.h"

#include <glib.h>
#include <stdbool.h>
#include <sys/types.h>

struct vouchers {
    GHmac *keyed;
    char name[RESUME_NAME_SIZE];
};

/* If the secret cannot be kept in `directory`, it says so, and only this run will honour them. */
void vouchers_open(struct vouchers *vouchers, const char *directory);
void vouchers_close(struct vouchers *vouchers);

struct voucher voucher_issue(const struct vouchers *vouchers, uint64_t listener_cookie, uid_t user);
bool voucher_is_good(const struct vouchers *vouchers, const struct resume_request *request);
