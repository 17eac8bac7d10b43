/*
 * Checks that this kernel does what the hand-off needs, before any peer depends on it.
 *
 * A test blocks the loop, so calls wait for its verdict. That takes milliseconds, or half a second
 * where packets vanish. One that fails is repeated until it passes, and one that passes is final.
 */
#pragma once

#include "ipc/admin_protocol.h"

#include <uv.h>

/* `concluded` hears the verdict of each test. */
struct self_test *self_test_new(uv_loop_t *loop,
                                void (*concluded)(void *context,
                                                  const struct admin_self_test *verdict),
                                void *context);
void self_test_free(struct self_test *test);

/* Tests now, unless it has passed. */
void self_test_run(struct self_test *test);
