#include "proto/crypto/peer_names.h"

#include "proto/crypto/suite.h"

#include <string.h>

struct item {
    const char *user; /* NULL for any */
    size_t user_size;
    const char *name;
    size_t name_size;
};

/* These two ignore the locale, unlike <ctype.h>. */
static int lower(char c)
{
    return c >= 'A' && c <= 'Z' ? c - 'A' + 'a' : c;
}

static bool is_alphanumeric(char c)
{
    return (lower(c) >= 'a' && lower(c) <= 'z') || (c >= '0' && c <= '9');
}

bool peer_name_is_valid(const char *name, size_t size)
{
    for (size_t i = 1; i < size; i++) {
        if (!is_alphanumeric(name[i]) && name[i] != '.' && name[i] != '-' && name[i] != '_')
            return false;
    }
    return size > 0 && size <= PEER_NAME_MAX && is_alphanumeric(name[0]);
}

/* Leaves `*list` NULL after the last item. A user's name may itself have an @. */
static struct item take_item(const char **list)
{
    const char *start = *list + strspn(*list, " \t");
    const char *end = strchrnul(start, ',');

    *list = *end ? end + 1 : NULL;
    while (end > start && (end[-1] == ' ' || end[-1] == '\t'))
        end--;

    const char *at = memrchr(start, '@', (size_t)(end - start));

    if (!at)
        return (struct item){NULL, 0, start, (size_t)(end - start)};
    return (struct item){start, (size_t)(at - start), at + 1, (size_t)(end - at - 1)};
}

static bool is_user(const char *user, size_t size)
{
    for (size_t i = 0; i < size; i++) {
        if ((unsigned char)user[i] <= ' ' || user[i] == '\x7f')
            return false;
    }
    return size > 0 && size <= USER_NAME_MAX;
}

const char *peer_names_check(const char *list)
{
    while (list) {
        struct item item = take_item(&list);

        if (!peer_name_is_valid(item.name, item.name_size))
            return PEER_NAME_RULE;
        if (item.user && !is_user(item.user, item.user_size))
            return "a user before @ is 1 to 255 characters, with no spaces";
    }
    return NULL;
}

static bool has_name(const struct item *item, const char *name)
{
    for (size_t i = 0; i < item->name_size; i++) {
        if (lower(item->name[i]) != lower(name[i]))
            return false;
    }
    return name[item->name_size] == '\0';
}

enum peer_names_match peer_names_match(const char *list, const char *name, const char *user)
{
    enum peer_names_match best = PEER_NAMES_OTHER_NAME;

    if (peer_names_check(list))
        return best;
    while (list) {
        struct item item = take_item(&list);

        if (!has_name(&item, name))
            continue;
        if (!item.user || !user ||
            (strlen(user) == item.user_size && memcmp(user, item.user, item.user_size) == 0))
            return PEER_NAMES_MATCH;
        best = PEER_NAMES_OTHER_USER;
    }
    return best;
}
