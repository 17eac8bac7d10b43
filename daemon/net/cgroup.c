#include "daemon/net/cgroup.h"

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

static const char *find_mount(void)
{
    static const char *const usual[] = {"/sys/fs/cgroup", "/sys/fs/cgroup/unified"};
    struct statfs system;

    for (size_t i = 0; i < G_N_ELEMENTS(usual); i++)
        if (statfs(usual[i], &system) == 0 && system.f_type == CGROUP2_SUPER_MAGIC)
            return usual[i];
    return NULL;
}

char *cgroup_name_of_process(pid_t pid)
{
    g_autofree char *file = g_strdup_printf("/proc/%d/cgroup", pid);
    g_autofree char *text = NULL;

    if (!g_file_get_contents(file, &text, NULL, NULL))
        return NULL;

    g_auto(GStrv) lines = g_strsplit(text, "\n", -1);
    for (char **line = lines; *line; line++)
        if (g_str_has_prefix(*line, "0::/"))
            return g_strdup(*line + strlen("0::"));
    return g_strdup(""); /* the host has never used version 2 */
}

int cgroup_open(const char *name)
{
    const char *mount = find_mount();
    g_autofree char *path = mount && *name ? g_strconcat(mount, name, NULL) : NULL;

    return path ? open(path, O_RDONLY | O_DIRECTORY | O_CLOEXEC) : -1;
}

/* A cgroup's id is the inode number of its directory. */
bool cgroup_of_process(pid_t pid, uint64_t *id)
{
    g_autofree char *name = cgroup_name_of_process(pid);
    int directory = name ? cgroup_open(name) : -1;
    struct stat status;

    if (directory < 0)
        return false;

    bool known = fstat(directory, &status) == 0;
    close(directory);
    if (known)
        *id = status.st_ino;
    return known;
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

/* -1 if the kernel will not say. */
static int count_programs(int directory, const enum bpf_attach_type *hooks, size_t count)
{
    int programs = 0;

    for (size_t i = 0; i < count; i++) {
        union bpf_attr request;

        memset(&request, 0, sizeof request);
        request.query.target_fd = (uint32_t)directory;
        request.query.attach_type = hooks[i];
        request.query.query_flags = BPF_F_QUERY_EFFECTIVE; /* its ancestors' programs too */
        if (syscall(SYS_bpf, BPF_PROG_QUERY, &request, sizeof request) != 0)
            return -1;
        programs += (int)request.query.prog_cnt;
    }
    return programs;
}

int cgroup_count_client_programs(int directory, bool ipv4)
{
    /* An IPv6 socket can have an IPv4 peer. */
    static const enum bpf_attach_type hooks[] = {
        BPF_CGROUP_INET_INGRESS,  BPF_CGROUP_INET_EGRESS,   BPF_CGROUP_SOCK_OPS,
        BPF_CGROUP_INET6_CONNECT, BPF_CGROUP_INET4_CONNECT,
    };

    return count_programs(directory, hooks, G_N_ELEMENTS(hooks) - !ipv4);
}

bool cgroup_is_free_of_rules(struct cgroup *cgroup, uint64_t id)
{
    static const enum bpf_attach_type hooks[] = {BPF_CGROUP_INET_INGRESS, BPF_CGROUP_INET_EGRESS};

    if (cgroup->id != id) {
        cgroup_clear(cgroup);
        cgroup->directory = open_by_id(id);
        cgroup->id = cgroup->directory >= 0 ? id : 0;
    }
    return cgroup->id != 0 && count_programs(cgroup->directory, hooks, G_N_ELEMENTS(hooks)) == 0;
}

void cgroup_clear(struct cgroup *cgroup)
{
    if (cgroup->id != 0)
        close(cgroup->directory);
    cgroup->id = 0;
}
