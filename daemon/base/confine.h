/* Capabilities are not all of root's privilege: it also owns the system's files. */
#pragma once

#include <stdbool.h>
#include <stddef.h>

/*
 * From now on this thread, and those that it starts, can run no program and can change files only
 * beneath these directories. False, with nothing changed, where the kernel offers no Landlock.
 */
bool confine_to(const char *const *directories, size_t count);
