/* Payload that the kernel moves between a connection and a file or pipe. Each may return PASS. */
#pragma once

#include "preload/base/real.h"

ssize_t io_sendfile(int to, int from, off_t *offset, size_t size);
ssize_t io_splice(int from, off_t *from_offset, int to, off_t *to_offset, size_t size,
                  unsigned flags);
