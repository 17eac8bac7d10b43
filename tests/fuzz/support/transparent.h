/* Primitives that hide nothing and check no tag, so that a fuzzer reaches what lies behind. */
#pragma once

#include "proto/crypto/primitives.h"

extern const struct primitives transparent;
