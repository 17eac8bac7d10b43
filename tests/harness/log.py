"""INSPACE_LOG. Fallback hides failure, so a test of an Upgraded Connection checks this log."""

import json

from .wait import wait_until


class Log:
    """What all the wrapped programs of one host have logged."""

    def __init__(self, path):
        self.path = path
        path.touch()
        path.chmod(0o666)

    def clear(self):
        self.path.write_bytes(b"")

    def events(self, *names, **fields):
        """The records with any of these event names, if given, and all of these fields."""
        records = map(json.loads, self.path.read_bytes().split(b"\n")[:-1])
        return [
            record for record in records
            if (not names or record["event"] in names) and fields.items() <= record.items()
        ]

    def wait(self, *names, count=1, **fields):
        """Like events, once there are at least `count`."""
        what = f"{count} of {names} {fields} in {self.path}"
        wait_until(lambda: len(self.events(*names, **fields)) >= count, what)
        return self.events(*names, **fields)

    def connections(self, **fields):
        return self.events("connect", "accept", **fields)


def _assert_outcome(hosts, count, expected):
    assert hosts
    for host in hosts:
        records = host.log.wait("connect", "accept", count=count or 1)
        others = [record for record in records if not expected.items() <= record.items()]
        assert not others, f"{host.name}: expected {expected}, but logged {others[:3]}"
        assert count in (None, len(records)), f"{host.name}: {len(records)} connections"


def assert_upgraded(*hosts, count=None):
    """Each host logged `count` connections, or at least one, and all of them were upgraded."""
    _assert_outcome(hosts, count, {"outcome": "upgraded"})


def assert_ordinary(*hosts, count=None, reason=None):
    """Each host logged `count` connections, or at least one, and all of them fell back."""
    _assert_outcome(hosts, count, {"outcome": "ordinary"} | ({"reason": reason} if reason else {}))
