/* libFuzzer's entry point, which each target defines. A target reports a fault with abort(). */
#pragma once

#include <stddef.h>
#include <stdint.h>

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);
