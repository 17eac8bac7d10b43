/* The exchange of tests/encryption/example.json. */
#pragma once

#include "proto/bytes.h"

/* The octets at a JSONPath such as "records[0].octets". They last as long as the program. */
struct bytes example(const char *path);
