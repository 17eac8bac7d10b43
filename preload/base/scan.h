/* The descriptors that are really open, whatever the table says. Safe between vfork and exec. */
#pragma once

void scan_descriptors(void (*visit)(void *context, int fd), void *context);

/* "/proc/self/fd/N". Returns its end. */
#define DESCRIPTOR_PATH_SIZE sizeof "/proc/self/fd/2147483647"
char *descriptor_path(char *out, int fd);
