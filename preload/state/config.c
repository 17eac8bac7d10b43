#include "preload/state/config.h"

#include "ipc/control.h"
#include "preload/base/real.h"
#include "preload/state/log.h"

#include <stdlib.h>
#include <string.h>

struct settings settings;
bool settings_malformed;
static bool is_guest;

/* The program may change directory before it first connects. */
static void anchor_socket_path(void)
{
    char path[sizeof settings.socket];
    size_t size = strlen(settings.socket) + 1;
    long start = settings.socket[0] == '/' ? -1 : kernel(getcwd, path, sizeof path - size);

    if (start <= 0)
        return;
    path[start - 1] = '/';
    memcpy(path + start, settings.socket, size);
    memcpy(settings.socket, path, (size_t)start + size);
}

static void read_settings(void)
{
    for (enum setting_id id = 0; id < SETTING_COUNT; id++) {
        const char *text = secure_getenv(settings_table[id].variable);
        const char *error = text ? settings_parse(&settings, id, text) : NULL;

        if (error)
            warn_of_setting(&settings_table[id], text, error);
        settings_malformed |= error != NULL;
    }
}

void config_load(bool guest)
{
    is_guest = guest;
    read_settings();
    if (!settings.socket[0])
        settings_parse(&settings, SETTING_SOCKET, CONTROL_DEFAULT_SOCKET);
    anchor_socket_path();
}

struct choices default_choices(void)
{
    return (struct choices){
        .mode = is_guest ? INSPACE_MODE_OFF : settings.mode,
        .handshake = settings.handshake,
        .prefer = settings.prefer,
        .layout = settings.layout,
        .encrypt = settings_encryption(&settings),
        .require = settings.require,
        .low_water = 1,
    };
}
