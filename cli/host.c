#include "cli/host.h"

#include "ipc/control.h"

#include <errno.h>
#include <glib.h>
#include <grp.h>
#include <linux/capability.h>
#include <stdlib.h>
#include <sys/prctl.h>
#include <sys/un.h>
#include <unistd.h>

/* The way from one absolute directory to another. */
static char *relative_path(const char *from, const char *to)
{
    g_auto(GStrv) up = g_strsplit(from, "/", -1);
    g_auto(GStrv) down = g_strsplit(to, "/", -1);
    GString *path = g_string_new(".");
    size_t shared = 0;

    while (up[shared] && g_strcmp0(up[shared], down[shared]) == 0)
        shared++;
    for (size_t i = shared; up[i]; i++)
        g_string_append(path, "/..");
    for (size_t i = shared; down[i]; i++)
        g_string_append_printf(path, "/%s", down[i]);
    return g_string_free(path, FALSE);
}

static char *find_own_file(const char *name, const char *install_dir, const char *build_dir)
{
    g_autofree char *self = g_file_read_link("/proc/self/exe", NULL);
    g_autofree char *here = self ? g_path_get_dirname(self) : g_strdup(INSTALL_BINDIR);
    g_autofree char *installed = relative_path(INSTALL_BINDIR, install_dir);
    const char *const places[] = {installed, build_dir, "."};

    for (size_t i = 0; i < G_N_ELEMENTS(places); i++) {
        g_autofree char *path = g_build_filename(here, places[i], name, NULL);

        if (g_file_test(path, G_FILE_TEST_IS_REGULAR))
            return g_canonicalize_filename(path, NULL);
    }
    return NULL;
}

char *host_library_path(void)
{
    return find_own_file(HOST_LIBRARY, INSTALL_LIBDIR, "../preload");
}

char *host_daemon_path(void)
{
    return find_own_file("inspaced", INSTALL_SBINDIR, "../daemon");
}

int host_dial_daemon(const char *socket_path)
{
    struct sockaddr_un address = {.sun_family = AF_UNIX};

    if (strlen(socket_path) >= sizeof address.sun_path) {
        errno = ENAMETOOLONG;
        return -1;
    }
    g_strlcpy(address.sun_path, socket_path, sizeof address.sun_path);

    int fd = socket(AF_UNIX, SOCK_SEQPACKET | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);

    if (fd < 0 || connect(fd, (struct sockaddr *)&address, sizeof address) == 0)
        return fd;

    int error = errno;

    close(fd);
    errno = error;
    return -1;
}

int host_try_daemon(const char *socket_path)
{
    int fd = host_dial_daemon(socket_path);

    /* EAGAIN is a full backlog, so there is a daemon. */
    if (fd < 0)
        return errno == EAGAIN ? 0 : errno;
    close(fd);
    return 0;
}

/* Each namespace lists its own Unix sockets, by the names that they were bound to. */
bool host_daemon_is_elsewhere(const char *socket_path)
{
    union {
        struct sockaddr_un address;
        char terminated[sizeof(struct sockaddr_un) + 1];
    } peer = {.terminated = ""};
    socklen_t size = sizeof peer.address;
    g_autofree char *listing = NULL;
    int fd = host_dial_daemon(socket_path);

    if (fd < 0)
        return false;
    getpeername(fd, (struct sockaddr *)&peer.address, &size);
    close(fd);
    if (!*peer.address.sun_path || !g_file_get_contents("/proc/net/unix", &listing, NULL, NULL))
        return false;

    g_autofree char *name = g_regex_escape_string(peer.address.sun_path, -1);
    g_autofree char *listener = g_strdup_printf(" 00010000 0005 01 +[0-9]+ %s$", name);

    return !g_regex_match_simple(listener, listing, G_REGEX_RAW | G_REGEX_MULTILINE, 0);
}

static char *shell_word(const char *text)
{
    bool is_plain = g_regex_match_simple("^[A-Za-z0-9_./-]+\\z", text, G_REGEX_RAW, 0);

    return is_plain ? g_strdup(text) : g_shell_quote(text);
}

char *host_daemon_advice(const char *socket_path, int error)
{
    const char *sudo = geteuid() == 0 ? "" : "sudo ";

    if (error == EACCES || error == EPERM)
        return host_membership_advice();
    if (host_runs_systemd() && g_str_equal(socket_path, CONTROL_DEFAULT_SOCKET))
        return g_strdup_printf("%ssystemctl enable --now inspaced.socket", sudo);

    g_autofree char *daemon = host_daemon_path();
    g_autofree char *quoted_daemon = shell_word(daemon ? daemon : "inspaced");
    g_autofree char *quoted_socket = shell_word(socket_path);

    return g_strdup_printf("%s%s --socket %s", sudo, quoted_daemon, quoted_socket);
}

/* Across exec, root keeps its bounding set and anyone else their ambient set. */
static bool passes_on(int capability)
{
    if (geteuid() == 0)
        return prctl(PR_CAPBSET_READ, capability, 0, 0, 0) == 1;
    return prctl(PR_CAP_AMBIENT, PR_CAP_AMBIENT_IS_SET, capability, 0, 0) == 1;
}

bool host_may_start_daemon(void)
{
    return passes_on(CAP_NET_RAW) && passes_on(CAP_NET_ADMIN);
}

bool host_runs_systemd(void)
{
    return g_file_test("/run/systemd/system", G_FILE_TEST_IS_DIR);
}

enum membership host_membership(void)
{
    const char *user = g_get_user_name();
    const struct group *group = getgrnam(HOST_GROUP);

    if (!group)
        return MEMBERSHIP_NO_GROUP;
    if (getegid() == group->gr_gid || group_member(group->gr_gid))
        return MEMBERSHIP_ACTIVE;
    return g_strv_contains((const char *const *)group->gr_mem, user) ? MEMBERSHIP_AT_NEXT_LOGIN
                                                                     : MEMBERSHIP_NONE;
}

char *host_membership_advice(void)
{
    switch (host_membership()) {
    case MEMBERSHIP_NO_GROUP:
        return g_strdup_printf("sudo useradd --system --user-group %s, restart the daemon, "
                               "and join the group %s",
                               HOST_GROUP, HOST_GROUP);
    case MEMBERSHIP_NONE:
        return g_strdup_printf("sudo usermod -aG %s %s, and log in again", HOST_GROUP,
                               g_get_user_name());
    case MEMBERSHIP_AT_NEXT_LOGIN:
        return g_strdup_printf("log in again, or run: newgrp %s", HOST_GROUP);
    default:
        return g_strdup_printf("open the socket and its directory to the group %s", HOST_GROUP);
    }
}
