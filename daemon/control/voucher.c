#include "daemon/control/voucher.h"

#include "common/state_file.h"
#include "daemon/base/log.h"
#include "proto/mac.h"

#include <errno.h>
#include <sys/random.h>
#include <unistd.h>

#define BOOT_ID "/proc/sys/kernel/random/boot_id"

enum {
    SECRET_SIZE = 32,
};

static void draw(uint8_t secret[SECRET_SIZE])
{
    if (TEMP_FAILURE_RETRY(getrandom(secret, SECRET_SIZE, 0)) != SECRET_SIZE)
        g_error("getrandom: %s", g_strerror(errno));
}

static bool recall(const char *path, uint8_t secret[SECRET_SIZE])
{
    struct stat status;
    int fd = state_file_open(path, S_IRWXG | S_IRWXO, &status, NULL);

    if (fd < 0)
        return false;

    bool whole = read(fd, secret, SECRET_SIZE) == SECRET_SIZE;
    close(fd);
    return whole;
}

static void renew(const char *path, uint8_t secret[SECRET_SIZE])
{
    g_autoptr(GError) error = NULL;

    draw(secret);
    unlink(path);
    if (state_file_write(path, (struct bytes){secret, SECRET_SIZE}, 0600, NULL, &error) ==
        STATE_FILE_FAILED)
        daemon_log("%s. After a restart, only users of the daemon will get their listeners back",
                   error->message);
}

static void sign(const struct vouchers *vouchers, uint64_t cookie, uint32_t user,
                 uint8_t out[MAC_SIZE])
{
    GHmac *hmac = g_hmac_copy(vouchers->keyed);
    gsize size = MAC_SIZE;

    g_hmac_update(hmac, (const uint8_t *)&cookie, sizeof cookie);
    g_hmac_update(hmac, (const uint8_t *)&user, sizeof user);
    g_hmac_get_digest(hmac, out, &size);
    g_hmac_unref(hmac);
}

void vouchers_open(struct vouchers *vouchers, const char *directory)
{
    g_autofree char *path = g_build_filename(directory, "resume-secret", NULL);
    g_autofree char *boot = NULL;
    uint8_t secret[SECRET_SIZE];
    uint8_t mac[MAC_SIZE];

    /* Each boot numbers its sockets afresh. */
    if (!g_file_get_contents(BOOT_ID, &boot, NULL, NULL))
        draw(secret);
    else if (!recall(path, secret))
        renew(path, secret);
    vouchers->keyed = g_hmac_new(G_CHECKSUM_SHA256, secret, sizeof secret);
    g_hmac_update(vouchers->keyed, (const uint8_t *)(boot ? boot : ""), -1);
    explicit_bzero(secret, sizeof secret);

    sign(vouchers, 0, 0, mac); /* no socket has that cookie */
    for (size_t i = 0; i < RESUME_NAME_SIZE; i++)
        vouchers->name[i] = (char)('a' + mac[MAC_SIZE - 1 - i] % ('z' - 'a' + 1));
}

void vouchers_close(struct vouchers *vouchers)
{
    g_clear_pointer(&vouchers->keyed, g_hmac_unref);
}

struct voucher voucher_issue(const struct vouchers *vouchers, uint64_t listener_cookie, uid_t user)
{
    struct voucher voucher = {.user = user, .daemon_user = geteuid()};
    uint8_t mac[MAC_SIZE];

    sign(vouchers, listener_cookie, user, mac);
    memcpy(voucher.name, vouchers->name, sizeof voucher.name);
    memcpy(voucher.mac, mac, sizeof voucher.mac);
    return voucher;
}

bool voucher_is_good(const struct vouchers *vouchers, const struct resume_request *request)
{
    uint8_t mac[MAC_SIZE];

    sign(vouchers, request->listener_cookie, request->voucher.user, mac);
    return request->listener_cookie != 0 &&
           mac_equal((struct bytes){mac, VOUCHER_MAC_SIZE},
                     (struct bytes){request->voucher.mac, VOUCHER_MAC_SIZE});
}
