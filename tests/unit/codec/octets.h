/* Octets written as the wire profile writes them, and cmocka with what it needs first. */
#pragma once

#include "proto/bytes.h"

#include <setjmp.h>
#include <stdarg.h>

#include <cmocka.h>

#define COUNT(array) (sizeof(array) / sizeof *(array))
#define TEST(name) static void name(void **state __attribute__((unused)))

/* Spaces are ignored. The block is of just that size, for ASan's sake, and lasts a while. */
struct bytes hex(const char *text);

#define assert_bytes_equal(actual, expected)                                                       \
    do {                                                                                           \
        struct bytes actual_ = (actual), expected_ = (expected);                                   \
        assert_int_equal(actual_.size, expected_.size);                                            \
        assert_memory_equal(actual_.data, expected_.data, expected_.size);                         \
    } while (0)

#define assert_hex(actual, text) assert_bytes_equal(actual, hex(text))
