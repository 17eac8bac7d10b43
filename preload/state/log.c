#include "preload/state/log.h"

#include "preload/base/process.h"
#include "preload/base/sys.h"
#include "preload/state/descriptor.h"

#include <fcntl.h>
#include <signal.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <termios.h>
#include <unistd.h>

enum {
    QUOTED_MAX = 108,
};

/* Built by hand, because printf is not safe in a signal handler. One write keeps it whole. */
struct line {
    size_t size;
    char text[1536];
};

static struct object file;
static int stream = -1; /* if the log is standard output or error, and not a file */
static struct stat
    refusals; /* standard error as it was at the start, if they are explained there */

static void put(struct line *line, const char *text)
{
    size_t size = size_min(strlen(text), sizeof line->text - line->size);

    memcpy(line->text + line->size, text, size);
    line->size += size;
}

static void put_number(struct line *line, uint64_t number, size_t width)
{
    char digits[21] = "";
    size_t start = sizeof digits - 1;

    while (number > 0 || sizeof digits - 1 - start < width) {
        digits[--start] = (char)('0' + number % 10);
        number /= 10;
    }
    put(line, digits + start);
}

static void put_hex(struct line *line, struct bytes data)
{
    static const char digits[] = "0123456789abcdef";

    for (size_t i = 0; i < data.size; i++)
        put(line, (char[]){digits[data.data[i] >> 4], digits[data.data[i] & 15], '\0'});
}

/* The user's own text, kept to one line and from driving the terminal. */
static void put_quoted(struct line *line, const char *text)
{
    size_t size = strnlen(text, QUOTED_MAX);

    put(line, "\"");
    for (const uint8_t *at = (const uint8_t *)text; size-- > 0; at++, text++) {
        if (*at >= ' ' && *at <= '~' && *at != '"' && *at != '\\') {
            put(line, (char[]){(char)*at, '\0'});
        } else {
            put(line, "\\x");
            put_hex(line, (struct bytes){at, 1});
        }
    }
    put(line, *text ? "...\"" : "\"");
}

/* A closed pipe or a size limit must not kill the program for a line of ours. */
static void emit(int fd, struct line *line)
{
    uint64_t fatal = 1ULL << (SIGPIPE - 1) | 1ULL << (SIGXFSZ - 1);
    uint64_t old = 0;

    /* On a connection, as under inetd, it would pass for the program's data. */
    if (table_kind(fd) == OBJECT_SOCKET)
        return;
    put(line, "\n");
    kernel(rt_sigprocmask, SIG_BLOCK, &fatal, &old, sizeof(uint64_t));

    long result = kernel(write, fd, line->text, line->size);
    if (result == -EPIPE || result == -EFBIG)
        kernel(rt_sigtimedwait, &fatal, NULL, &(struct timespec){0}, sizeof(uint64_t));
    kernel(rt_sigprocmask, SIG_SETMASK, &old, NULL, sizeof(uint64_t));
}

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

static void put_key(struct line *line, const char *key)
{
    put(line, ",\"");
    put(line, key);
    put(line, "\":");
}

/* For our own words, which need no escapes. */
static void put_field(struct line *line, const char *key, const char *value)
{
    put_key(line, key);
    put(line, "\"");
    put(line, value);
    put(line, "\"");
}

static void put_hex_field(struct line *line, const char *key, struct bytes data)
{
    put_key(line, key);
    put(line, "\"");
    put_hex(line, data);
    put(line, "\"");
}

/* Only data that is all printable ASCII is shown as text too. */
static void put_text_field(struct line *line, struct bytes data)
{
    for (size_t i = 0; i < data.size; i++)
        if (data.data[i] < ' ' || data.data[i] > '~')
            return;
    put_key(line, "text");
    put(line, "\"");
    for (size_t i = 0; i < data.size; i++) {
        const char escaped[] = {'\\', (char)data.data[i], '\0'};

        put(line, strchr("\"\\", escaped[1]) ? escaped : escaped + 1);
    }
    put(line, "\"");
}

static void begin(struct line *line, const char *event, const struct shared_socket *shared)
{
    char text[ENDPOINT_TEXT_SIZE];
    struct timespec now;

    clock_gettime(CLOCK_REALTIME, &now);
    line->size = 0;
    put(line, "{\"time\":");
    put_number(line, (uint64_t)now.tv_sec, 1);
    put(line, ".");
    put_number(line, (uint64_t)now.tv_nsec / 1000, 6);
    put_key(line, "pid");
    put_number(line, (uint64_t)process_id(), 1);
    put_field(line, "event", event);
    if (shared->ends.local.port)
        put_field(line, "local", endpoint_format(&shared->ends.local, text));
    if (shared->ends.peer.port)
        put_field(line, "peer", endpoint_format(&shared->ends.peer, text));
}

static void end(struct line *line)
{
    put(line, "}");
    emit(stream >= 0 ? stream : private_fd(&file), line);
}

enum {
    TEXT_END = sizeof((struct line){0}.text) - 64, /* leaves room to close the line */
};

static void put_flag(struct line *line, const char *key, bool value)
{
    put_key(line, key);
    put(line, value ? "true" : "false");
}

/* For words that are a peer's or a user's. Nothing is put for none. */
static void put_escaped_field(struct line *line, const char *key, const char *text, size_t most)
{
    size_t size = strnlen(text, most);

    if (size == 0)
        return;
    put_key(line, key);
    put(line, "\"");
    for (const uint8_t *at = (const uint8_t *)text; size-- > 0 && line->size < TEXT_END; at++) {
        if (*at >= ' ' && *at <= '~' && *at != '"' && *at != '\\') {
            put(line, (char[]){(char)*at, '\0'});
        } else {
            put(line, "\\u00");
            put_hex(line, (struct bytes){at, 1});
        }
    }
    put(line, "\"");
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
    put_field(line, "key", text);
}

static void put_identity(struct line *line, const struct peer_identity *peer)
{
    put_public_key(line, peer->key);
    put_escaped_field(line, "name", peer->name, sizeof peer->name);
    put_escaped_field(line, "user", peer->user, sizeof peer->user);
}

static void put_printable(struct line *line, const char *text, size_t most)
{
    for (size_t i = 0; i < most && text[i] && line->size < TEXT_END; i++)
        put(line, text[i] >= ' ' && text[i] <= '~' ? (char[]){text[i], '\0'} : "?");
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
    put(&line, "inspace: refused a connection");
    if (shared->ends.peer.port) {
        put(&line, " with ");
        put(&line, endpoint_format(&shared->ends.peer, peer));
    }
    put(&line, ": ");
    put(&line, reason_text(reason));
    put(&line, " (");
    put(&line, reason_name(reason));
    put(&line, ")");
    if (refusal && refusal->text[0] &&
        strncmp(refusal->text, reason_text(reason), sizeof refusal->text) != 0) {
        put(&line, ": ");
        put_printable(&line, refusal->text, sizeof refusal->text);
    }
    emit(STDERR_FILENO, &line);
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
    put_field(&line, "outcome", error ? "failed" : reason ? "ordinary" : "upgraded");
    if (reason)
        put_field(&line, "reason", reason_name(reason));
    if (error && strerrorname_np(error))
        put_field(&line, "error", strerrorname_np(error));
    if (!error && shared->choices.encrypt && strcmp(event, "listen") != 0)
        put_flag(&line, "encrypted", false);
    if (refusal && refusal->has_key)
        put_identity(&line, &refusal->peer);
    if (refusal)
        put_escaped_field(&line, "cause", refusal->text, sizeof refusal->text);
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
    put_field(&line, "outcome", "upgraded");
    put_flag(&line, "encrypted", true);
    put_flag(&line, "post_quantum", peer->post_quantum);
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
    put_field(&line, "place", place);
    put_key(&line, "offset");
    put_number(&line, offset, 1);
    put_key(&line, "kind");
    put_number(&line, option->kind, 1);
    if ((option->kind == OPTION_EXPERIMENT_1 || option->kind == OPTION_EXPERIMENT) &&
        data.size >= 2)
        put_hex_field(&line, "exid", bytes_take(&data, 2));
    put_hex_field(&line, "data", data);
    if (data.size > 0)
        put_text_field(&line, data);
    end(&line);
}

void log_event(const char *event, const struct shared_socket *shared, const char *key,
               const char *value)
{
    struct line line;

    if (!log_is_on())
        return;
    begin(&line, event, shared);
    if (key)
        put_field(&line, key, value);
    end(&line);
}

void log_obstacle(enum reason reason, bool forbidden)
{
    struct line line = {0};

    log_event("process", &(struct shared_socket){0}, "reason", reason_name(reason));
    if (!forbidden)
        return;
    put(&line, "inspace: plain TCP is forbidden, so connections will fail: ");
    put(&line, reason_text(reason));
    emit(STDERR_FILENO, &line);
}

void log_unwrapped(const char *path, const char *cause)
{
    struct line line = {0};

    put(&line, "inspace: ");
    put_quoted(&line, path);
    put(&line, " ");
    put(&line, cause);
    put(&line, ", so nothing keeps it from using plain TCP");

    /* The child of vfork may have put a connection there without telling the table. */
    bool on_connection = socket_get(STDERR_FILENO, SOL_SOCKET, SO_PROTOCOL) == IPPROTO_TCP;
    if (!on_connection)
        emit(STDERR_FILENO, &line);
    if (!log_is_on() || (stream >= 0 && socket_get(stream, SOL_SOCKET, SO_PROTOCOL) == IPPROTO_TCP))
        return;
    begin(&line, "unwrapped", &(struct shared_socket){0});
    put_field(&line, "cause", cause);
    put_escaped_field(&line, "program", path, PATH_MAX);
    end(&line);
}

void warn_of_setting(const struct setting *setting, const char *text, const char *error)
{
    struct line line = {0};

    put(&line, "inspace: ");
    put(&line, setting->variable);
    put(&line, "=");
    put_quoted(&line, text);
    put(&line, ": ");
    put(&line, error);
    put(&line, " (valid: ");
    put(&line, setting->valid);
    put(&line, ")");
    emit(STDERR_FILENO, &line);
}

void warn_of_program(const char *path)
{
    struct line line = {0};

    put(&line, "inspace: cannot give an Upgraded Connection to ");
    put_quoted(&line, path);
    put(&line, ": neither libinspace.so nor inspace-relay can be loaded for it");
    emit(STDERR_FILENO, &line);
}

void warn_of_daemon(enum reason reason, const char *path)
{
    static atomic_flag warned;
    struct termios terminal;
    struct line line = {0};

    if (atomic_flag_test_and_set(&warned) || kernel(ioctl, STDERR_FILENO, TCGETS, &terminal) < 0)
        return;
    put(&line, "inspace: using plain TCP: ");
    put(&line, reason_text(reason));
    put(&line, reason == REASON_NO_PERMISSION ? ", which is for the group inspace (" : " (");
    put_quoted(&line, path);
    put(&line, ")");
    emit(STDERR_FILENO, &line);
}
