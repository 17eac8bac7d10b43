/* Circular lists, linked through their members. A zeroed link is in no list. */
#pragma once

#include <stdbool.h>
#include <stddef.h>

#define container_of(pointer, type, member) ((type *)((char *)(pointer)-offsetof(type, member)))

struct link {
    struct link *next;
    struct link *previous;
};

static inline void list_init(struct link *list)
{
    *list = (struct link){list, list};
}

static inline bool list_is_empty(const struct link *list)
{
    return list->next == list;
}

static inline void list_append(struct link *list, struct link *link)
{
    *link = (struct link){list, list->previous};
    list->previous->next = link;
    list->previous = link;
}

static inline void list_remove(struct link *link)
{
    if (!link->next)
        return;
    link->next->previous = link->previous;
    link->previous->next = link->next;
    *link = (struct link){0};
}
