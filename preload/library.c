#include "preload/library.h"

#include "ipc/control.h"
#include "preload/base/process.h"
#include "preload/base/real.h"
#include "preload/log.h"
#include "preload/ready/chores.h"
#include "preload/share/inherit.h"
#include "preload/share/self.h"
#include "preload/sock.h"

#include <stdlib.h>
#include <string.h>

struct settings settings;
bool settings_malformed;
_Atomic bool library_is_unloaded;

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

void library_forking(void)
{
    process_lock();
    process_forking();
}

static void in_child(void)
{
    process_begin();
    arenas_disown();
    chores_forked();
    process_unlock();
}

pid_t library_forked(pid_t child)
{
    if (child == 0)
        in_child();
    else
        process_unlock();
    return child;
}

static void start(void)
{
    int saved = errno;

    process_begin();
    self_locate();
    read_settings();
    if (!settings.socket[0])
        settings_parse(&settings, SETTING_SOCKET, CONTROL_DEFAULT_SOCKET);
    anchor_socket_path();
    log_open(settings.log);
    inherit_all();
    errno = saved;
}

void library_start(void)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;

    pthread_once(&once, start);
}

__attribute__((constructor)) static void load(void)
{
    int saved = errno;

    real_resolve_all();
    library_start();
    pthread_atfork(library_forking, process_unlock, in_child);
    errno = saved;
}

/* Exit closes sockets too. */
__attribute__((destructor)) static void unload(void)
{
    if (process_is_borrowed())
        return;
    library_is_unloaded = true;
    for (int fd = table_next(0); fd >= 0; fd = table_next(fd + 1)) {
        struct sock *sock = table_intercepts(fd) ? sock_hold(fd) : NULL;

        if (sock) {
            sock_closing(sock, fd);
            sock_release(sock);
        }
    }
}

struct choices default_choices(void)
{
    return (struct choices){
        .mode = self_is_guest() ? INSPACE_MODE_OFF : settings.mode,
        .handshake = settings.handshake,
        .prefer = settings.prefer,
        .layout = settings.layout,
        .require = settings.require,
        .low_water = 1,
    };
}
