#include "preload/share/self.h"

#include "preload/base/real.h"
#include "preload/share/environment.h"

#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define LIBRARY_NAME "libinspace.so"
#define RELAY_NAME "inspace-relay"
#define SEARCH_VARIABLE "LD_LIBRARY_PATH="
#define SEPARATORS ": "

/* A guest knows itself by this spelling of its path, which the loader keeps. */
#define GUEST_MARK "/././"

static char own_path[PATH_MAX];
static char guest_path[PATH_MAX];
static char relay_paths[2][PATH_MAX]; /* installed, and in the build directory */
static const char *search_path;
static bool guest;

static void leave_environment(const char *own_name)
{
    char *list = environment_find(environ, PRELOAD_VARIABLE);
    char *last = list ? strrchr(list, ':') : NULL;

    if (list && strcmp(list, own_name) == 0)
        unsetenv("LD_PRELOAD");
    else if (last && strcmp(last + 1, own_name) == 0)
        *last = '\0';
}

static void put_path(char out[PATH_MAX], const char *directory, const char *middle,
                     const char *name)
{
    if (strlen(directory) + strlen(middle) + strlen(name) < PATH_MAX)
        stpcpy(stpcpy(stpcpy(out, directory), middle), name);
}

void self_locate(void)
{
    char directory[PATH_MAX];
    Dl_info self;

    if (!dladdr(guest_path, &self) || !self.dli_fname)
        return;
    guest = strstr(self.dli_fname, GUEST_MARK);
    if (guest)
        leave_environment(self.dli_fname);
    search_path = environment_find(environ, SEARCH_VARIABLE);
    if (!realpath(self.dli_fname, directory))
        return;

    char *name = strrchr(directory, '/');
    *name++ = '\0';
    put_path(own_path, directory, "/", name);
    put_path(guest_path, directory, GUEST_MARK, name);
    put_path(relay_paths[0], directory, "/inspace/", RELAY_NAME);
    put_path(relay_paths[1], directory, "/", RELAY_NAME);
}

bool self_is_guest(void)
{
    return guest;
}

static bool allows(const char *path, int access)
{
    return kernel(faccessat, AT_FDCWD, path, access) == 0;
}

/* A bare name is found where ours was, if the search is the same. */
static bool names_library(const char *item, size_t size, char *const *environment)
{
    const char *name = item + size - strlen(LIBRARY_NAME);
    const char *new_search_path = environment_find(environment, SEARCH_VARIABLE);
    char path[PATH_MAX];

    if (size < strlen(LIBRARY_NAME) || size >= sizeof path ||
        strncmp(name, LIBRARY_NAME, strlen(LIBRARY_NAME)) != 0)
        return false;
    if (name == item)
        return allows(guest_path, R_OK) &&
               (!search_path || (new_search_path && strcmp(search_path, new_search_path) == 0));
    *(char *)mempcpy(path, item, size) = '\0';
    return name[-1] == '/' && allows(path, R_OK);
}

bool self_is_preloaded_by(char *const *environment)
{
    const char *item = environment_find(environment, PRELOAD_VARIABLE);

    while (item && *item) {
        size_t size = strcspn(item, SEPARATORS);

        if (names_library(item, size, environment))
            return true;
        item += size + strspn(item + size, SEPARATORS);
    }
    return false;
}

size_t self_variable_size(char *const *environment)
{
    const char *list = environment_find(environment, PRELOAD_VARIABLE);

    if (strpbrk(guest_path, SEPARATORS "$") || !allows(guest_path, R_OK))
        return 0;
    return sizeof PRELOAD_VARIABLE + (list ? strlen(list) + 1 : 0) + strlen(guest_path);
}

void self_put_variable(char *out, char *const *environment, bool as_guest)
{
    const char *list = environment_find(environment, PRELOAD_VARIABLE);

    out = stpcpy(out, PRELOAD_VARIABLE);
    if (list)
        out = stpcpy(stpcpy(out, list), ":");
    stpcpy(out, as_guest ? guest_path : own_path);
}

const char *self_relay(void)
{
    for (size_t i = 0; i < sizeof relay_paths / sizeof *relay_paths; i++)
        if (allows(relay_paths[i], X_OK))
            return relay_paths[i];
    return NULL;
}
