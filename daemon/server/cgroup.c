#include "daemon/server/cgroup.h"

#include "daemon/net/inspect.h"
#include "daemon/net/sockopt.h"

#include <fcntl.h>
#include <fts.h>
#include <glib.h>
#include <linux/bpf.h>
#include <linux/magic.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/vfs.h>
#include <unistd.h>

bool cgroup_of_own_sockets(struct lookup *lookup, uint64_t *id)
{
    /* sock_diag only shows sockets that are in use, so this one listens for a moment. */
    struct sockaddr_in loopback = {AF_INET, 0, {htonl(INADDR_LOOPBACK)}, {0}};
    struct socket_facts facts;
    struct found_socket found;
    int fd = socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0);

    if (fd < 0)
        return false;

    bool known = sockopt_set(fd, IPPROTO_IP, IP_FREEBIND, 1) &&
                 bind(fd, (struct sockaddr *)&loopback, sizeof loopback) == 0 &&
                 listen(fd, 0) == 0 && inspect_socket(fd, &facts) == REASON_NONE &&
                 lookup_listener(lookup, AF_INET, facts.local.port, facts.cookie, &found);
    close(fd);
    if (known)
        *id = found.cgroup;
    return known;
}

static const char *find_mount(void)
{
    static const char *const usual[] = {"/sys/fs/cgroup", "/sys/fs/cgroup/unified"};
    struct statfs system;

    for (size_t i = 0; i < G_N_ELEMENTS(usual); i++)
        if (statfs(usual[i], &system) == 0 && system.f_type == CGROUP2_SUPER_MAGIC)
            return usual[i];
    return NULL;
}

/* A cgroup's id is the inode number of its directory. */
bool cgroup_of_process(pid_t pid, uint64_t *id)
{
    g_autofree char *name = g_strdup_printf("/proc/%d/cgroup", pid);
    g_autofree char *text = NULL;
    const char *mount = find_mount();
    struct stat status;

    if (!mount || !g_file_get_contents(name, &text, NULL, NULL))
        return false;

    g_auto(GStrv) lines = g_strsplit(text, "\n", -1);
    for (char **line = lines; *line; line++) {
        if (!g_str_has_prefix(*line, "0::/"))
            continue;

        g_autofree char *path = g_strconcat(mount, *line + strlen("0::"), NULL);
        if (stat(path, &status) != 0)
            return false;
        *id = status.st_ino;
        return true;
    }
    return false;
}

/* Opening it by handle would be quicker, but takes a privilege that reads any file. */
static int open_by_id(uint64_t id)
{
    char *roots[] = {(char *)find_mount(), NULL};
    FTS *walk = roots[0] ? fts_open(roots, FTS_PHYSICAL | FTS_NOCHDIR | FTS_NOSTAT, NULL) : NULL;
    int directory = -1;

    if (!walk)
        return -1;
    for (const FTSENT *entry; (entry = fts_read(walk));) {
        if (entry->fts_info == FTS_D && entry->fts_ino == id) {
            directory = open(entry->fts_path, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
            break;
        }
    }
    fts_close(walk);
    return directory;
}

static bool has_no_program(int directory, enum bpf_attach_type hook)
{
    union bpf_attr request;

    memset(&request, 0, sizeof request);
    request.query.target_fd = (uint32_t)directory;
    request.query.attach_type = hook;
    request.query.query_flags = BPF_F_QUERY_EFFECTIVE; /* its ancestors' programs too */
    return syscall(SYS_bpf, BPF_PROG_QUERY, &request, sizeof request) == 0 &&
           request.query.prog_cnt == 0;
}

bool cgroup_is_free_of_rules(struct cgroup *cgroup, uint64_t id)
{
    if (cgroup->id != id) {
        cgroup_clear(cgroup);
        cgroup->directory = open_by_id(id);
        cgroup->id = cgroup->directory >= 0 ? id : 0;
    }
    return cgroup->id != 0 && has_no_program(cgroup->directory, BPF_CGROUP_INET_INGRESS) &&
           has_no_program(cgroup->directory, BPF_CGROUP_INET_EGRESS);
}

void cgroup_clear(struct cgroup *cgroup)
{
    if (cgroup->id != 0)
        close(cgroup->directory);
    cgroup->id = 0;
}
