"""Waiting for events. Bounds are generous, because they only matter when a test fails."""

import time

TIMEOUT = 30


def wait_until(condition, what="the condition", timeout=TIMEOUT):
    """Returns the first true result of condition()."""
    deadline = time.monotonic() + timeout
    pause = 0.001
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {timeout} s for {what}")
        time.sleep(pause)
        pause = min(pause * 1.5, 0.05)
    return result
