"""cpython_suite.py RESULTS MODULE [TEST...] runs CPython's own tests, and records the outcomes."""
import faulthandler
import json
import re
import signal
import sys
import unittest

from test import support

PATIENCE = 120  # seconds for any one test
UNCONFINED = re.compile("VSOCK|QIPCRTR|Bluetooth")  # families that can leave a network namespace


class Result(unittest.TextTestResult):
    passed = []

    def startTest(self, test):
        # Its thread could otherwise take a test's signal, until it first runs.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())
        faulthandler.dump_traceback_later(PATIENCE, exit=True, file=sys.__stderr__)
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        super().startTest(test)

    def addSuccess(self, test):
        self.passed.append(test.id())


def flatten(suite):
    for item in suite:
        yield from flatten(item) if isinstance(item, unittest.TestSuite) else [item]


def main(path, module, *chosen):
    # Only test_socketserver means loopback by "network". The others mean the Internet.
    support.use_resources = ["network"] if module == "test_socketserver" else []
    support.verbose = 0
    suite = unittest.defaultTestLoader.loadTestsFromName(f"test.{module}")
    tests = [test for test in flatten(suite)
             if not UNCONFINED.search(test.id()) and (not chosen or test.id() in chosen)]
    result = unittest.TextTestRunner(resultclass=Result).run(unittest.TestSuite(tests))
    failed = {test.id(): text for test, text in result.failures + result.errors}
    with open(path, "w") as file:
        json.dump({"passed": result.passed, "failed": failed}, file)


if __name__ == "__main__":
    main(*sys.argv[1:])
