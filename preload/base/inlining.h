/*
 * A framed call crosses a dozen small functions. After a system call each return is mispredicted,
 * and scattered code is cold, so the busiest calls are compiled into one function each.
 */
#pragma once

/* Takes in all that it calls, down to the next function with any of these marks. */
#define FLAT __attribute__((flatten, hot, noinline))

/* Many calls do without it, and should not pay for its size or its frame. */
#define APART __attribute__((noinline))

/* Likewise, and an open connection in good order does not come here. */
#define RARE __attribute__((cold, noinline))
