/*
 * How long the self-test waits for a packet that should be there at once. It counts ticks, not
 * time, so a pause of the machine costs one tick however long it is.
 */
#pragma once

enum {
    TICK_MS = 5,
    PATIENCE_TICKS = 100, /* less than CONTROL_PATIENCE_MS, as callers may be waiting */
};
