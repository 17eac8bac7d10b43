#include "wrap/settings.h"

#include "proto/crypto/peer_names.h"

#include <string.h>
#include <unistd.h>

#define ANSWERS_VALID "1, yes, true, on; 0, no, false, off"
#define NETWORKS_VALID "NET[:PORT],... such as 10.0.0.0/8,[2001:db8::]/32:80,:443"

const struct setting settings_table[SETTING_COUNT] = {
    [SETTING_SOCKET] = {"INSPACE_SOCKET", "a path of at most 107 bytes"},
    [SETTING_MODE] = {"INSPACE_MODE", "on, auto, handshake, off"},
    [SETTING_HANDSHAKE] = {"INSPACE_HANDSHAKE", "implicit, explicit"},
    [SETTING_PREFER] = {"INSPACE_PREFER", "latency, space"},
    [SETTING_LAYOUT] = {"INSPACE_LAYOUT", "head, tail"},
    [SETTING_OPTIONS] = {"INSPACE_OPTIONS", "KIND[.EXID]:HEX,... such as 254.1a2b:c0ffee"},
    [SETTING_ONLY] = {"INSPACE_ONLY", NETWORKS_VALID},
    [SETTING_EXCEPT] = {"INSPACE_EXCEPT", NETWORKS_VALID},
    [SETTING_REQUIRE] = {"INSPACE_REQUIRE", ANSWERS_VALID},
    [SETTING_LOG] = {"INSPACE_LOG", "a path, stderr or stdout"},
    [SETTING_ENCRYPT] = {"INSPACE_ENCRYPT", "off, try, require, trusted"},
    [SETTING_PEERS] = {"INSPACE_PEERS", "[USER@]NAME,... such as db1,backup@db2"},
    [SETTING_VERIFY_END] = {"INSPACE_VERIFY_END", ANSWERS_VALID},
};

/* The program owns the locale, so none of <ctype.h> is used. */
static uint8_t lower(uint8_t c)
{
    return c >= 'A' && c <= 'Z' ? c + ('a' - 'A') : c;
}

static bool is_blank(uint8_t c)
{
    return c == ' ' || (c >= '\t' && c <= '\r');
}

static struct bytes text_of(const char *text)
{
    return (struct bytes){(const uint8_t *)text, strlen(text)};
}

/* Takes what comes before the next `delimiter`, without its blanks, and drops the delimiter. */
static struct bytes take_item(struct bytes *text, char delimiter)
{
    const uint8_t *end = memchr(text->data, delimiter, text->size);
    struct bytes item = bytes_take(text, end ? (size_t)(end - text->data) : text->size);

    bytes_take(text, 1);
    while (item.size > 0 && is_blank(item.data[0]))
        bytes_take(&item, 1);
    while (item.size > 0 && is_blank(item.data[item.size - 1]))
        item.size--;
    return item;
}

static bool same_word(struct bytes a, struct bytes b)
{
    for (size_t i = 0; i < size_min(a.size, b.size); i++)
        if (lower(a.data[i]) != lower(b.data[i]))
            return false;
    return a.size == b.size;
}

/* The place of the word `text` among `choices`, or -1. Blank text is the first. */
static int find_choice(const char *choices, struct bytes text)
{
    struct bytes rest = text_of(choices);
    struct bytes word = take_item(&text, '\0');

    for (int place = 0; rest.size > 0; place++)
        if (word.size == 0 || same_word(word, take_item(&rest, ',')))
            return place;
    return -1;
}

enum answer settings_answer(const char *text)
{
    if (find_choice("0, no, n, false, f, off, disable, disabled", text_of(text)) >= 0)
        return ANSWER_NO;
    if (find_choice("1, yes, y, true, t, on, enable, enabled", text_of(text)) >= 0)
        return ANSWER_YES;
    return ANSWER_UNCLEAR;
}

/* The value is the word's place in the setting's list of valid ones. */
static const char *parse_choice(uint8_t *out, enum setting_id id, struct bytes text)
{
    int place = find_choice(settings_table[id].valid, text);

    *out = place < 0 ? 0 : (uint8_t)place;
    return place < 0 ? "unknown value" : NULL;
}

static const char *parse_mode(uint8_t *out, const char *text)
{
    const char *error = parse_choice(out, SETTING_MODE, text_of(text));
    enum answer answer = error ? settings_answer(text) : ANSWER_UNCLEAR;

    if (answer == ANSWER_UNCLEAR)
        return error;
    *out = answer == ANSWER_YES ? INSPACE_MODE_ON : INSPACE_MODE_OFF;
    return NULL;
}

/* Whoever mistypes a requirement still meant to make one. */
static const char *parse_requirement(uint8_t *out, const char *text)
{
    enum answer answer = settings_answer(text);

    *out = answer != ANSWER_NO;
    return answer == ANSWER_UNCLEAR ? "unknown value, which counts as yes" : NULL;
}

static const char *parse_encrypt(uint8_t *out, const char *text)
{
    struct bytes rest = text_of(text);
    bool is_only_blanks = *text && take_item(&rest, '\0').size == 0;
    enum answer answer = settings_answer(text);

    if (!is_only_blanks && !parse_choice(out, SETTING_ENCRYPT, text_of(text)))
        return NULL;
    if (is_only_blanks || answer == ANSWER_UNCLEAR) {
        *out = INSPACE_ENCRYPT_TRUSTED;
        return "unknown value, so every connection is refused";
    }
    *out = answer == ANSWER_YES ? INSPACE_ENCRYPT_REQUIRE : INSPACE_ENCRYPT_OFF;
    return NULL;
}

static const char *parse_peers(char out[SETTINGS_PEERS_SIZE], const char *text)
{
    static const char nobody[] = ","; /* malformed, and so matches nothing */
    const char *error = *text ? peer_names_check(text) : NULL;

    if (strlen(text) >= SETTINGS_PEERS_SIZE)
        error = "the list is longer than 4,095 characters";
    if (error)
        text = nobody;
    memcpy(out, text, strlen(text) + 1);
    return error;
}

static const char *parse_path(char *out, size_t capacity, struct bytes text)
{
    out[0] = '\0';
    if (text.size >= capacity)
        return "the path is too long";
    memcpy(out, text.data, text.size + 1);
    return NULL;
}

static const char *parse_networks(struct networks *out, struct bytes text)
{
    size_t count = 0;

    out->count = 0;
    while (text.size > 0) {
        struct bytes item = take_item(&text, ',');

        if (item.size == 0)
            continue;
        if (count == SETTINGS_NETWORKS_MAX)
            return "more than 256 networks";

        const char *error = network_parse(&out->items[count++], (const char *)item.data, item.size);
        if (error)
            return error;
    }
    out->count = count;
    return NULL;
}

/* Appends to `out`, which the caller has checked for room. */
static bool put_hex(uint8_t **out, struct bytes hex)
{
    static const char digits[16] = "0123456789abcdef";

    for (size_t i = 0; i + 1 < hex.size; i += 2) {
        const char *high = memchr(digits, lower(hex.data[i]), sizeof digits);
        const char *low = memchr(digits, lower(hex.data[i + 1]), sizeof digits);

        if (!high || !low)
            return false;
        *(*out)++ = (uint8_t)((high - digits) << 4 | (low - digits));
    }
    return hex.size % 2 == 0;
}

static bool parse_kind(uint8_t *out, struct bytes text)
{
    unsigned kind = 0;

    for (size_t i = 0; i < text.size && kind <= UINT8_MAX; i++)
        kind = text.data[i] >= '0' && text.data[i] <= '9' ? kind * 10 + text.data[i] - '0' : 256;
    *out = (uint8_t)kind;
    return kind > OPTION_NOP && kind <= UINT8_MAX;
}

static const char *parse_option(uint8_t **out, size_t room, struct bytes item)
{
    if (!memchr(item.data, ':', item.size))
        return "an option has no colon";

    struct bytes exid = take_item(&item, ':');
    bool experimental = memchr(exid.data, '.', exid.size);
    struct bytes kind = take_item(&exid, '.');
    size_t size = 2 + exid.size / 2 + item.size / 2;
    uint8_t *head = *out;

    if (size > OPTION_MAX_SIZE)
        return "an option holds more than 253 octets";
    if (size > room)
        return "the options come to more than 65,532 octets";
    if (!parse_kind(&head[0], kind))
        return "a kind is not a decimal number from 2 to 255";
    if (experimental && head[0] != OPTION_EXPERIMENT_1 && head[0] != OPTION_EXPERIMENT)
        return "only kinds 253 and 254 have an ExID";
    head[1] = (uint8_t)size;
    *out += 2;
    if (experimental && ((exid.size != 4 && exid.size != 8) || !put_hex(out, exid)))
        return "an ExID is not 4 or 8 hex digits";
    return put_hex(out, item) ? NULL : "an option's data is not pairs of hex digits";
}

static const char *parse_options(struct settings *settings, struct bytes text)
{
    uint8_t *end = settings->options;
    const char *error = NULL;
    size_t size = 0;

    while (text.size > 0 && !error) {
        struct bytes item = take_item(&text, ',');

        if (item.size > 0)
            error = parse_option(&end, sizeof settings->options - size, item);
        size = (size_t)(end - settings->options);
    }
    if (!error)
        error = options_check_inner((struct bytes){settings->options, size});
    settings->options_size = error ? 0 : size;
    return error;
}

const char *settings_parse(struct settings *settings, enum setting_id id, const char *text)
{
    struct bytes value = text_of(text);

    switch (id) {
    case SETTING_SOCKET:
        return parse_path(settings->socket, sizeof settings->socket, value);
    case SETTING_MODE:
        return parse_mode(&settings->mode, text);
    case SETTING_HANDSHAKE:
        return parse_choice(&settings->handshake, id, value);
    case SETTING_PREFER:
        return parse_choice(&settings->prefer, id, value);
    case SETTING_LAYOUT:
        return parse_choice(&settings->layout, id, value);
    case SETTING_OPTIONS:
        return parse_options(settings, value);
    case SETTING_ONLY:
        return parse_networks(&settings->only, value);
    case SETTING_EXCEPT:
        return parse_networks(&settings->except, value);
    case SETTING_REQUIRE:
        return parse_requirement(&settings->require, text);
    case SETTING_LOG:
        return parse_path(settings->log, sizeof settings->log, value);
    case SETTING_ENCRYPT:
        return parse_encrypt(&settings->encrypt, text);
    case SETTING_PEERS:
        return parse_peers(settings->peers, text);
    case SETTING_VERIFY_END:
        return parse_requirement(&settings->verify_end, text);
    default:
        return "unknown setting";
    }
}

bool networks_contain(const struct networks *networks, const struct endpoint *peer)
{
    for (size_t i = 0; i < networks->count; i++)
        if (network_contains(&networks->items[i], peer))
            return true;
    return false;
}

bool settings_admit(const struct settings *settings, const struct endpoint *peer)
{
    return !networks_contain(&settings->except, peer) &&
           (settings->only.count == 0 || networks_contain(&settings->only, peer));
}

enum inspace_encrypt settings_encryption(const struct settings *settings)
{
    return settings->peers[0] ? INSPACE_ENCRYPT_TRUSTED : settings->encrypt;
}

bool settings_forbid_fallback(const struct settings *settings)
{
    return settings_encryption(settings) >= INSPACE_ENCRYPT_REQUIRE ||
           (settings->require && settings->mode != INSPACE_MODE_OFF);
}

int settings_log_stream(const char *log)
{
    if (!*log)
        return -1;
    if (find_choice("stdout, -", text_of(log)) >= 0)
        return STDOUT_FILENO;
    return find_choice("stderr", text_of(log)) >= 0 ? STDERR_FILENO : -1;
}
