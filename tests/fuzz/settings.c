/* The INSPACE_* variables: what is accepted is usable, and a refusal leaves what is safe. */
#include "wrap/settings.h"
#include "tests/fuzz/fuzzer.h"

#include <stdlib.h>
#include <string.h>

static bool is_default(const struct settings *settings)
{
    return !(settings->mode || settings->handshake || settings->prefer || settings->layout ||
             settings->require || settings->options_size || settings->only.count ||
             settings->except.count || settings->socket[0] || settings->log[0] ||
             settings_encryption(settings) || settings->verify_end);
}

static bool is_safe(const struct settings *settings, enum setting_id refused)
{
    switch (refused) {
    case SETTING_REQUIRE:
        return settings->require;
    case SETTING_VERIFY_END:
        return settings->verify_end;
    case SETTING_ENCRYPT:
    case SETTING_PEERS:
        return settings_encryption(settings) == INSPACE_ENCRYPT_TRUSTED;
    default:
        return is_default(settings);
    }
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    static struct settings settings;
    char *text = strndup((const char *)data, size);

    for (enum setting_id id = 0; text && id < SETTING_COUNT; id++) {
        if (settings_parse(&settings, id, text) && !is_safe(&settings, id))
            abort();
        if (options_check_inner((struct bytes){settings.options, settings.options_size}))
            abort();
        settings_admit(&settings, &(struct endpoint){.port = 80});
        if (settings_parse(&settings, id, "") || !is_default(&settings))
            abort();
    }
    free(text);
    return 0;
}
