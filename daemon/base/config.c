#include "daemon/base/config.h"

#include "common/text.h"
#include "proto/network.h"
#include "wrap/settings.h"

enum {
    FILE_SIZE_MAX = 1 << 20,
    EXCLUDED_MAX = 4096, /* each connect is compared with all of them */
    DAY = 24 * 60 * 60,
    DURATION_MAX = 3650 * DAY,
};

struct config_key {
    const char *key;
    bool (*parse)(const struct config_key *setting, struct config *config, char *value,
                  GError **error);
    size_t offset;
    uint32_t least;
    uint32_t most;
    bool repeats;
};

static bool is_one_of(const char *word, const char *const *choices)
{
    while (*choices && g_ascii_strcasecmp(word, *choices) != 0)
        choices++;
    return *choices != NULL;
}

static bool parse_switch(const struct config_key *setting, struct config *config, char *value,
                         GError **error)
{
    enum answer answer = *value ? settings_answer(value) : ANSWER_UNCLEAR;

    config->enabled = answer == ANSWER_YES;
    return answer != ANSWER_UNCLEAR ||
           text_refuse(error, value, "is not valid for %s: use yes or no", setting->key);
}

static bool parse_post_quantum(const struct config_key *setting, struct config *config, char *value,
                               GError **error)
{
    enum answer answer = *value ? settings_answer(value) : ANSWER_UNCLEAR;
    bool required =
        g_ascii_strcasecmp(value, "require") == 0 || g_ascii_strcasecmp(value, "required") == 0;

    config->post_quantum = required ? KEM_REQUIRED : answer == ANSWER_YES ? KEM_PREFERRED : KEM_OFF;
    return required || answer != ANSWER_UNCLEAR ||
           text_refuse(error, value, "is not valid for %s: use yes, no or require", setting->key);
}

static bool parse_excluded(const struct config_key *setting, struct config *config, char *value,
                           GError **error)
{
    for (char *item; (item = strsep(&value, ",; \t"));) {
        struct network network;

        item = text_unquote(item);
        if (!*item)
            continue;

        const char *problem = network_parse(&network, item, strlen(item));

        if (problem)
            return text_refuse(error, item,
                               "is not valid for %s: %s; use NET[:PORT], such as 10.0.0.0/8, "
                               "[2001:db8::]/32:80 or :443",
                               setting->key, problem);
        if (!config->excluded)
            config->excluded = g_array_new(FALSE, FALSE, sizeof network);
        if (config->excluded->len == EXCLUDED_MAX)
            return text_refuse(error, item, "is past the limit of %d exclusions", EXCLUDED_MAX);
        g_array_append_val(config->excluded, network);
        if (!config->question)
            config->question = text_question_network(item);
    }
    return true;
}

static bool parse_limit(const struct config_key *setting, struct config *config, char *value,
                        GError **error)
{
    guint64 number;

    if (!g_ascii_string_to_unsigned(value, 10, setting->least, setting->most, &number, NULL))
        return text_refuse(error, value, "is not valid for %s: use plain digits, from %u to %u",
                           setting->key, setting->least, setting->most);
    G_STRUCT_MEMBER(uint32_t, config, setting->offset) = (uint32_t)number;
    return true;
}

/* In seconds, or 0. No unit means seconds. */
static uint32_t unit_length(const char *name)
{
    static const struct {
        uint32_t seconds;
        const char *names[7];
    } units[] = {
        {1, {"", "s", "sec", "secs", "second", "seconds"}},
        {60, {"m", "min", "mins", "minute", "minutes"}},
        {60 * 60, {"h", "hr", "hrs", "hour", "hours"}},
        {DAY, {"d", "day", "days"}},
        {7 * DAY, {"w", "week", "weeks"}},
    };

    for (size_t i = 0; i < G_N_ELEMENTS(units); i++) {
        if (is_one_of(name, units[i].names))
            return units[i].seconds;
    }
    return 0;
}

static bool parse_duration(const struct config_key *setting, struct config *config, char *value,
                           GError **error)
{
    char *unit = value;
    guint64 count = g_ascii_isdigit(*value) ? g_ascii_strtoull(value, &unit, 10) : 0;
    guint64 seconds = MIN(count, UINT32_MAX) * unit_length(unit + strspn(unit, " \t"));

    if (seconds == 0 || seconds > DURATION_MAX)
        return text_refuse(error, value,
                           "is not valid for %s: use a whole number with s, m, h, d or w, from 1s "
                           "to %dd",
                           setting->key, DURATION_MAX / DAY);
    G_STRUCT_MEMBER(uint32_t, config, setting->offset) = (uint32_t)seconds;
    return true;
}

#define LIMIT(field, key, value, least, most)                                                      \
    {key, parse_limit, offsetof(struct config, field), least, most, false},
#define DURATION(field, name, value)                                                               \
    {.key = (name), .parse = parse_duration, .offset = offsetof(struct config, field)},

static const struct config_key settings[] = {
    {.key = "enabled", .parse = parse_switch},
    {.key = "post-quantum", .parse = parse_post_quantum},
    {.key = "exclude", .parse = parse_excluded, .repeats = true},
    CONFIG_DURATIONS(DURATION) CONFIG_LIMITS(LIMIT)};

struct reading {
    struct config config;
    unsigned set_on_line[G_N_ELEMENTS(settings)];
};

static const struct config_key *find_setting(const char *key, GError **error)
{
    g_autofree char *plain = g_strdelimit(g_ascii_strdown(key, -1), "_ ", '-');
    g_autoptr(GString) keys = g_string_new(NULL);

    for (size_t i = 0; i < G_N_ELEMENTS(settings); i++) {
        if (g_str_equal(plain, settings[i].key))
            return &settings[i];
        g_string_append_printf(keys, "%s%s", i ? ", " : "", settings[i].key);
    }
    text_refuse(error, key, "is not a setting; use one of %s", keys->str);
    return NULL;
}

static bool parse_line(void *context, char *line, unsigned number, GError **error)
{
    struct reading *reading = context;
    char *equals = strchr(line, '=');

    if (!equals)
        return text_refuse(error, line, "is not of the form KEY = VALUE");
    *equals = '\0';

    const struct config_key *setting = find_setting(text_unquote(line), error);

    if (!setting)
        return false;

    unsigned *earlier = &reading->set_on_line[setting - settings];

    if (*earlier && !setting->repeats)
        return text_refuse(error, setting->key, "is already set on line %u", *earlier);
    *earlier = number;
    return setting->parse(setting, &reading->config, text_unquote(equals + 1), error);
}

struct config config_defaults(void)
{
    struct config config = {.enabled = true, .post_quantum = KEM_PREFERRED};

#define X(field, key, value, ...) config.field = (value);
    CONFIG_LIMITS(X)
    CONFIG_DURATIONS(X)
#undef X
    return config;
}

void config_clear(struct config *config)
{
    if (config->excluded)
        g_array_unref(config->excluded);
    g_free(config->question);
    *config = config_defaults();
}

bool config_parse(struct config *config, const char *name, GBytes *contents, GError **error)
{
    struct reading reading = {.config = config_defaults()};
    g_autofree char *text = text_decode(name, contents, error);

    if (!text || !text_each_line(name, text, parse_line, &reading, error)) {
        config_clear(&reading.config);
        return false;
    }
    config_clear(config);
    *config = reading.config;
    return true;
}

bool config_load(struct config *config, const char *path, GError **error)
{
    const char *name = path ? path : CONFIG_DEFAULT_PATH;
    g_autoptr(GError) failure = NULL;
    g_autoptr(GBytes) contents = text_read_file(name, FILE_SIZE_MAX, &failure);

    if (contents)
        return config_parse(config, name, contents, error);
    if (!path && g_error_matches(failure, G_FILE_ERROR, G_FILE_ERROR_NOENT)) {
        config_clear(config);
        return true;
    }
    g_propagate_error(error, g_steal_pointer(&failure));
    return false;
}

char *config_format_exclusions(const struct config *config)
{
    GString *list = g_string_new(NULL);
    char text[NETWORK_TEXT_SIZE];

    for (guint i = 0; config->excluded && i < config->excluded->len; i++)
        g_string_append_printf(
            list, "%s%s", i ? ", " : "",
            network_format(&g_array_index(config->excluded, struct network, i), text));
    return g_string_free(list, FALSE);
}

bool config_excludes(const struct config *config, const struct endpoint *server)
{
    for (guint i = 0; config->excluded && i < config->excluded->len; i++) {
        if (network_contains(&g_array_index(config->excluded, struct network, i), server))
            return true;
    }
    return false;
}
