/* inspaced.conf: a refusal is one printable line, and changes nothing. */
#include "daemon/base/config.h"
#include "tests/fuzz/fuzzer.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    g_autoptr(GBytes) contents = g_bytes_new(data, size);
    g_autoptr(GError) error = NULL;
    struct config config = config_defaults();

    config.half_open = 0;
    if (config_parse(&config, "f", contents, &error)) {
        g_assert(!error && config.half_open > 0 && config.whitelist_size > 0);
        config_excludes(&config, &(struct endpoint){.port = 80});
    } else {
        g_assert(config.half_open == 0 && g_str_has_prefix(error->message, "f:"));
        g_assert(g_utf8_validate(error->message, -1, NULL) && !strpbrk(error->message, "\n\033"));
    }
    config_clear(&config);
    return 0;
}
