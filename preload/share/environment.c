#include "preload/share/environment.h"

#include "preload/base/memory.h"
#include "preload/base/real.h"
#include "preload/state/config.h"

#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>

static char *remembered[SETTING_COUNT];
static bool binds;

static const char *value_of(enum setting_id id)
{
    const char *value = secure_getenv(settings_table[id].variable);

    return value && id == SETTING_SOCKET && settings.socket[0] == '/' ? settings.socket : value;
}

/* The child may be started in another directory. */
static char *put_variable(char *out, enum setting_id id, const char *value)
{
    out = stpcpy(stpcpy(out, settings_table[id].variable), "=");
    if (id == SETTING_LOG && value[0] && value[0] != '/' && settings_log_stream(value) < 0 &&
        kernel(getcwd, out, PATH_MAX) > 0)
        out = stpcpy(out + strlen(out), "/");
    return stpcpy(out, value) + 1;
}

void environment_remember(void)
{
    size_t size = PATH_MAX;

    binds = settings_forbid_fallback(&settings);
    if (!binds)
        return;
    for (enum setting_id id = 0; id < SETTING_COUNT; id++)
        size += strlen(settings_table[id].variable) + sizeof "=" + strlen(value_of(id) ?: "");

    char *out = memory_map(size, PROT_READ | PROT_WRITE, -1);
    for (enum setting_id id = 0; out && id < SETTING_COUNT; id++) {
        const char *value = value_of(id);

        if (value) {
            remembered[id] = out;
            out = put_variable(out, id, value);
        }
    }
}

bool environment_binds(void)
{
    return binds;
}

static bool share_name(const char *variable, const char *other)
{
    return strncmp(variable, other, strcspn(variable, "=") + 1) == 0;
}

static bool has_name_of(char *const *list, size_t count, const char *variable)
{
    for (size_t i = 0; i < count; i++)
        if (share_name(variable, list[i]))
            return true;
    return false;
}

static size_t count_of(char *const *environment)
{
    size_t count = 0;

    while (environment && environment[count])
        count++;
    return count;
}

static bool is_demand(enum setting_id id)
{
    return id == SETTING_REQUIRE || id == SETTING_ENCRYPT || id == SETTING_PEERS ||
           id == SETTING_VERIFY_END;
}

/* One that keeps every demand has been edited on purpose, perhaps to withdraw an exemption. */
struct additions environment_dropped(char *const *environment)
{
    struct additions dropped = {0};
    size_t count = binds ? count_of(environment) : 0;
    bool any_demand = false;

    for (enum setting_id id = 0; id < SETTING_COUNT; id++) {
        if (!remembered[id] || has_name_of(environment, count, remembered[id]))
            continue;
        dropped.variables[dropped.count++] = remembered[id];
        any_demand |= is_demand(id);
    }
    return any_demand ? dropped : (struct additions){0};
}

size_t environment_room(char *const *environment, const struct additions *additions)
{
    return count_of(environment) + additions->count + 1;
}

char **environment_merge(char **out, char *const *environment, const struct additions *additions)
{
    for (; environment && *environment; environment++)
        if (!has_name_of(additions->variables, additions->count, *environment))
            *out++ = *environment;
    for (size_t i = 0; i < additions->count; i++)
        *out++ = additions->variables[i];
    *out = NULL;
    return out;
}

char *environment_find(char *const *environment, const char *prefix)
{
    char *value = NULL;

    for (; environment && *environment; environment++)
        if (strncmp(*environment, prefix, strlen(prefix)) == 0)
            value = *environment + strlen(prefix);
    return value;
}
