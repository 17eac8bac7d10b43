#include "daemon/selftest/self_test.h"

#include "daemon/base/handle.h"
#include "daemon/base/log.h"
#include "daemon/selftest/exchange.h"

enum {
    TRIES_IF_DELAYED = 3,
    FIRST_RETRY_MS = 1000,
    LAST_RETRY_MS = 60 * 1000,
};

struct self_test {
    void (*concluded)(void *context, const struct admin_self_test *verdict);
    void *context;
    struct admin_self_test verdict;
    uint64_t retry_ms;
    uv_timer_t timer;
};

/* A failure that merely repeats is not logged again. */
static void log_change(const struct admin_self_test *before, const struct admin_self_test *now)
{
    if (now->passed && *before->step)
        daemon_log("the self-test has passed, so connections are upgraded from now on");
    else if (!now->passed && !g_str_equal(before->error, now->error))
        daemon_log("the self-test failed at step %s: %s. Nothing is upgraded until it passes",
                   now->step, now->error);
}

static void run(uv_timer_t *timer)
{
    struct self_test *test = timer->data;
    struct exchange_result result = exchange_run();

    for (int i = 1; i < TRIES_IF_DELAYED && !result.verdict.passed && result.delayed; i++)
        result = exchange_run();
    uv_update_time(timer->loop);
    log_change(&test->verdict, &result.verdict);
    test->verdict = result.verdict;
    test->concluded(test->context, &test->verdict);
    if (test->verdict.passed)
        return;
    if (result.unreachable) /* lo may be about to come up */
        test->retry_ms = FIRST_RETRY_MS;
    uv_timer_start(timer, run, test->retry_ms, 0);
    test->retry_ms = MIN(2 * test->retry_ms, LAST_RETRY_MS);
}

void self_test_run(struct self_test *test)
{
    if (test->verdict.passed)
        return;
    uv_timer_stop(&test->timer);
    test->retry_ms = FIRST_RETRY_MS;
    run(&test->timer);
}

struct self_test *self_test_new(uv_loop_t *loop,
                                void (*concluded)(void *context,
                                                  const struct admin_self_test *verdict),
                                void *context)
{
    struct self_test *test = g_new(struct self_test, 1);

    *test = (struct self_test){.concluded = concluded, .context = context};
    uv_timer_init(loop, &test->timer);
    test->timer.data = test;
    return test;
}

void self_test_free(struct self_test *test)
{
    uv_close((uv_handle_t *)&test->timer, handle_free_data);
}
