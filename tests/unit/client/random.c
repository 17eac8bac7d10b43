/* The fuzzer's invariants, over seeded random handshakes. */
#include "tests/fuzz/fuzzer.h"

#include <setjmp.h>
#include <stdarg.h>
#include <stdlib.h>

#include <cmocka.h>

static void any_handshake_keeps_its_promises(void **state)
{
    unsigned seed = 1;
    uint8_t input[32];

    (void)state;
    for (int round = 0; round < 300000; round++) {
        for (size_t i = 0; i < sizeof input; i++)
            input[i] = (uint8_t)(rand_r(&seed) >> 8);
        assert_int_equal(LLVMFuzzerTestOneInput(input, sizeof input), 0);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {cmocka_unit_test(any_handshake_keeps_its_promises)};

    return cmocka_run_group_tests(tests, NULL, NULL);
}
