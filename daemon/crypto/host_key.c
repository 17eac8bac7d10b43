/*
 * The file is one line: KEY_PRIVATE_PREFIX, and then the private and public halves in base64. The
 * prefix gives it away when it is pasted by mistake, and the public half shows up any damage. It is
 * read and written through buffers that are wiped.
 */
#include "daemon/crypto/host_key.h"

#include "common/key_text.h"
#include "common/state_file.h"

#include <errno.h>
#include <fcntl.h>
#include <openssl/evp.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <unistd.h>

enum {
    PREFIX_SIZE = sizeof KEY_PRIVATE_PREFIX - 1,
    BASE64_SIZE = (2 * DH_SIZE + 2) / 3 * 4,
    LINE_SIZE = PREFIX_SIZE + BASE64_SIZE,
};

struct secrets {
    uint8_t halves[BASE64_SIZE / 4 * 3];
    char line[LINE_SIZE + sizeof "\r\n\r\n"];
};

void host_key_forbid_dumps(void)
{
    /* With fs.suid_dumpable set, the kernel still pipes a dump to its handler: make that empty. */
    int filter = open("/proc/self/coredump_filter", O_WRONLY | O_CLOEXEC);

    if (filter >= 0) {
        G_GNUC_UNUSED ssize_t written = write(filter, "0", 1);

        close(filter);
    }
    setrlimit(RLIMIT_CORE, &(struct rlimit){0, 0});
    prctl(PR_SET_DUMPABLE, 0, 0, 0, 0);
}

static bool create(const char *path, struct secrets *secrets, GError **error)
{
    struct dh_pair pair;

    if (!primitives_random(secrets->halves, DH_SIZE) ||
        !primitives_import(secrets->halves, &pair)) {
        g_set_error(error, CRYPTO_ERROR, 0, "%s: OpenSSL cannot make a key", path);
        return false;
    }
    primitives_open(NULL)->dh_free(pair.secret);
    memcpy(secrets->halves + DH_SIZE, pair.public_key, DH_SIZE);
    memcpy(secrets->line, KEY_PRIVATE_PREFIX, PREFIX_SIZE);
    EVP_EncodeBlock((uint8_t *)secrets->line + PREFIX_SIZE, secrets->halves, 2 * DH_SIZE);
    secrets->line[LINE_SIZE] = '\n';

    /* If another daemon came first, its key is the host's. */
    return state_file_write(path, (struct bytes){(uint8_t *)secrets->line, LINE_SIZE + 1}, 0600,
                            NULL, error) != STATE_FILE_FAILED;
}

static bool decode(struct secrets *secrets, size_t size, struct dh_pair *out)
{
    while (size > LINE_SIZE && size < sizeof secrets->line &&
           g_ascii_isspace(secrets->line[size - 1]))
        size--;
    if (size != LINE_SIZE || memcmp(secrets->line, KEY_PRIVATE_PREFIX, PREFIX_SIZE) != 0 ||
        EVP_DecodeBlock(secrets->halves, (uint8_t *)secrets->line + PREFIX_SIZE, BASE64_SIZE) < 0 ||
        !primitives_import(secrets->halves, out))
        return false;
    if (memcmp(out->public_key, secrets->halves + DH_SIZE, DH_SIZE) == 0)
        return true;
    primitives_open(NULL)->dh_free(g_steal_pointer(&out->secret));
    return false;
}

static bool load(const char *path, struct secrets *secrets, struct dh_pair *out, GError **error)
{
    struct stat status;

    if (lstat(path, &status) != 0 && errno == ENOENT && !create(path, secrets, error))
        return false;

    int fd = state_file_open(path, S_IRWXG | S_IRWXO, &status, error);

    if (fd < 0)
        return false;

    ssize_t size = TEMP_FAILURE_RETRY(read(fd, secrets->line, sizeof secrets->line));
    int failure = errno;

    close(fd);
    if (size < 0)
        return state_file_fail(error, path, failure);
    if (decode(secrets, (size_t)size, out))
        return true;
    g_set_error(error, CRYPTO_ERROR, 0,
                "%s is damaged. Restore it from a backup, or remove it to get a new key, which "
                "every peer must then add",
                path);
    return false;
}

bool host_key_load(const char *directory, struct dh_pair *out, GError **error)
{
    g_autofree char *path = g_build_filename(directory, "host-key", NULL);
    struct secrets secrets;
    bool loaded = load(path, &secrets, out, error);

    explicit_bzero(&secrets, sizeof secrets);
    return loaded;
}
