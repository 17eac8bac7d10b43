#include "preload/state/log.h"

#include "preload/base/inlining.h"
#include "preload/base/process.h"
#include "preload/base/sys.h"
#include "preload/state/descriptor.h"
#include "preload/state/line.h"

#include <fcntl.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <termios.h>
#include <unistd.h>

static struct object file;
static int stream = -1; /* if the log is standard output or error, and not a file */
static struct stat
    refusals; /* standard error as it was at the start, if they are explained there */

void log_open(const char *target)
{
    stream = settings_log_stream(target);
    if (stream >= 0 || !target[0])
        return;

    /* Now, as the program may yet drop its privileges. A FIFO with no reader must not hang it. */
    int flags = O_WRONLY | O_APPEND | O_CREAT | O_CLOEXEC | O_NOCTTY | O_NONBLOCK;
    int fd = (int)kernel(openat, AT_FDCWD, target, flags, 0666);
    if (fd < 0)
        warn_of_setting(&settings_table[SETTING_LOG], target, strerrordesc_np(-fd));
    private_open(&file, OBJECT_PRIVATE, private_raise(fd));
}

bool log_is_on(void)
{
    return (stream >= 0 || private_fd(&file) >= 0) && !process_is_sandboxed();
}

/* Only data that is all printable ASCII is shown as text too. */
static void put_text_field(struct line *line, struct bytes data)
{
    for (size_t i = 0; i < data.size; i++)
        if (data.data[i] < ' ' || data.data[i] > '~')
            return;
    line_put_key(line, "text");
    line_put(line, "\"");
    for (size_t i = 0; i < data.size; i++) {
        const char escaped[] = {'\\', (char)data.data[i], '\0'};

        line_put(line, strchr("\"\\", escaped[1]) ? escaped : escaped + 1);
    }
    line_put(line, "\"");
}

static void begin(struct line *line, const char *event, const struct shared_socket *shared)
{
    char text[ENDPOINT_TEXT_SIZE];
    struct timespec now;

    clock_gettime(CLOCK_REALTIME, &now);
    line->size = 0;
    line_put(line, "{\"time\":");
    line_put_number(line, (uint64_t)now.tv_sec, 1);
    line_put(line, ".");
    line_put_number(line, (uint64_t)now.tv_nsec / 1000, 6);
    line_put_key(line, "pid");
    line_put_number(line, (uint64_t)process_id(), 1);
    line_put_field(line, "event", event);
    if (shared->ends.local.port)
        line_put_field(line, "local", endpoint_format(&shared->ends.local, text));
    if (shared->ends.peer.port)
        line_put_field(line, "peer", endpoint_format(&shared->ends.peer, text));
}

static void end(struct line *line)
{
    line_put(line, "}");
    line_emit(stream >= 0 ? stream : private_fd(&file), line);
}

/* In base64, as `inspace key` prints it. */
static void put_public_key(struct line *line, const uint8_t key[DH_SIZE])
{
    static const char digits[] = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/";
    char text[(DH_SIZE + 2) / 3 * 4 + 1] = "";
    size_t count = 0;

    for (size_t bit = 0; bit < DH_SIZE * 8; bit += 6) {
        unsigned pair = key[bit / 8] << 8 | (bit / 8 + 1 < DH_SIZE ? key[bit / 8 + 1] : 0);

        text[count++] = digits[pair >> (10 - bit % 8) & 63];
    }
    text[count] = '=';
    line_put_field(line, "key", text);
}

static void put_identity(struct line *line, const struct peer_identity *peer)
{
    put_public_key(line, peer->key);
    line_put_escaped_field(line, "name", peer->name, sizeof peer->name);
    line_put_escaped_field(line, "user", peer->user, sizeof peer->user);
}

void log_explain_refusals(void)
{
    if (stream != STDERR_FILENO)
        kernel(fstat, STDERR_FILENO, &refusals);
}

/* A daemon may have closed it, and the number may now be one of its data files. */
static bool stderr_is_as_it_was(void)
{
    struct stat now = {0};

    return refusals.st_mode && !process_is_sandboxed() && kernel(fstat, STDERR_FILENO, &now) == 0 &&
           now.st_dev == refusals.st_dev && now.st_ino == refusals.st_ino;
}

/* The program sees only an errno. It can explain the failures that plain TCP has too. */
static void explain_refusal(const struct shared_socket *shared, enum reason reason,
                            const struct refusal *refusal)
{
    static _Atomic bool explained[REASON_COUNT];
    char peer[ENDPOINT_TEXT_SIZE];
    struct line line;

    if (reason == REASON_NONE || reason >= REASON_COUNT || reason == REASON_REFUSED ||
        reason == REASON_UNREACHABLE || reason == REASON_TIMED_OUT || !stderr_is_as_it_was() ||
        atomic_exchange(&explained[reason], true))
        return;
    line.size = 0;
    line_put(&line, "inspace: refused a connection");
    if (shared->ends.peer.port) {
        line_put(&line, " with ");
        line_put(&line, endpoint_format(&shared->ends.peer, peer));
    }
    line_put(&line, ": ");
    line_put(&line, reason_text(reason));
    line_put(&line, " (");
    line_put(&line, reason_name(reason));
    line_put(&line, ")");
    if (refusal && refusal->text[0] &&
        strncmp(refusal->text, reason_text(reason), sizeof refusal->text) != 0) {
        line_put(&line, ": ");
        line_put_printable(&line, refusal->text, sizeof refusal->text);
    }
    line_emit(STDERR_FILENO, &line);
}

void log_refusal(const char *event, const struct shared_socket *shared, enum reason reason,
                 int error, const struct refusal *refusal)
{
    struct line line;

    if (error)
        explain_refusal(shared, reason, refusal);
    if (!log_is_on())
        return;
    begin(&line, event, shared);
    line_put_field(&line, "outcome", error ? "failed" : reason ? "ordinary" : "upgraded");
    if (reason)
        line_put_field(&line, "reason", reason_name(reason));
    if (error && strerrorname_np(error))
        line_put_field(&line, "error", strerrorname_np(error));
    if (!error && shared->choices.encrypt && strcmp(event, "listen") != 0)
        line_put_flag(&line, "encrypted", false);
    if (refusal && refusal->has_key)
        put_identity(&line, &refusal->peer);
    if (refusal)
        line_put_escaped_field(&line, "cause", refusal->text, sizeof refusal->text);
    end(&line);
}

void log_outcome(const char *event, const struct shared_socket *shared, enum reason reason,
                 int error)
{
    log_refusal(event, shared, reason, error, NULL);
}

void log_encrypted(const char *event, const struct shared_socket *shared,
                   const struct peer_identity *peer)
{
    struct line line;

    if (!log_is_on())
        return;
    begin(&line, event, shared);
    line_put_field(&line, "outcome", "upgraded");
    line_put_flag(&line, "encrypted", true);
    line_put_flag(&line, "post_quantum", peer->post_quantum);
    put_identity(&line, peer);
    end(&line);
}

void log_option(const struct shared_socket *shared, const char *place, uint64_t offset,
                const struct tcp_option *option)
{
    struct bytes data = option->data;
    struct line line;

    if (!log_is_on())
        return;
    begin(&line, "option", shared);
    line_put_field(&line, "place", place);
    line_put_key(&line, "offset");
    line_put_number(&line, offset, 1);
    line_put_key(&line, "kind");
    line_put_number(&line, option->kind, 1);
    if ((option->kind == OPTION_EXPERIMENT_1 || option->kind == OPTION_EXPERIMENT) &&
        data.size >= 2)
        line_put_hex_field(&line, "exid", bytes_take(&data, 2));
    line_put_hex_field(&line, "data", data);
    if (data.size > 0)
        put_text_field(&line, data);
    end(&line);
}

RARE void log_event(const char *event, const struct shared_socket *shared, const char *key,
                    const char *value)
{
    struct line line;

    if (!log_is_on())
        return;
    begin(&line, event, shared);
    if (key)
        line_put_field(&line, key, value);
    end(&line);
}

void log_obstacle(enum reason reason, bool forbidden)
{
    struct line line = {0};

    log_event("process", &(struct shared_socket){0}, "reason", reason_name(reason));
    if (!forbidden)
        return;
    line_put(&line, "inspace: plain TCP is forbidden, so connections will fail: ");
    line_put(&line, reason_text(reason));
    line_emit(STDERR_FILENO, &line);
}

void log_unwrapped(const char *path, const char *cause)
{
    struct line line = {0};

    line_put(&line, "inspace: ");
    line_put_quoted(&line, path);
    line_put(&line, " ");
    line_put(&line, cause);
    line_put(&line, ", so nothing keeps it from using plain TCP");

    /* The child of vfork may have put a connection there without telling the table. */
    bool on_connection = socket_get(STDERR_FILENO, SOL_SOCKET, SO_PROTOCOL) == IPPROTO_TCP;
    if (!on_connection)
        line_emit(STDERR_FILENO, &line);
    if (!log_is_on() || (stream >= 0 && socket_get(stream, SOL_SOCKET, SO_PROTOCOL) == IPPROTO_TCP))
        return;
    begin(&line, "unwrapped", &(struct shared_socket){0});
    line_put_field(&line, "cause", cause);
    line_put_escaped_field(&line, "program", path, PATH_MAX);
    end(&line);
}

void warn_of_setting(const struct setting *setting, const char *text, const char *error)
{
    struct line line = {0};

    line_put(&line, "inspace: ");
    line_put(&line, setting->variable);
    line_put(&line, "=");
    line_put_quoted(&line, text);
    line_put(&line, ": ");
    line_put(&line, error);
    line_put(&line, " (valid: ");
    line_put(&line, setting->valid);
    line_put(&line, ")");
    line_emit(STDERR_FILENO, &line);
}

void warn_of_program(const char *path)
{
    struct line line = {0};

    line_put(&line, "inspace: cannot give an Upgraded Connection to ");
    line_put_quoted(&line, path);
    line_put(&line, ": neither libinspace.so nor inspace-relay can be loaded for it");
    line_emit(STDERR_FILENO, &line);
}

void warn_of_daemon(enum reason reason, const char *path)
{
    static atomic_flag warned;
    struct termios terminal;
    struct line line = {0};

    if (atomic_flag_test_and_set(&warned) || kernel(ioctl, STDERR_FILENO, TCGETS, &terminal) < 0)
        return;
    line_put(&line, "inspace: using plain TCP: ");
    line_put(&line, reason_text(reason));
    line_put(&line, reason == REASON_NO_PERMISSION ? ", which is for the group inspace (" : " (");
    line_put_quoted(&line, path);
    line_put(&line, ")");
    line_emit(STDERR_FILENO, &line);
}
