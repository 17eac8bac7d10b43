/* Finds I/O system calls that a file makes with its own instructions, and not through libc. */
#pragma once

/*
 * Their names, as "read, sendto", or NULL if none is found. It reads x86-64 and aarch64 code, and
 * misses a call whose number comes from afar.
 */
char *inline_calls_in(const char *path);
