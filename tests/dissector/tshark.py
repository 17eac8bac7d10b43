"""Runs tshark with the dissector."""

from harness import build

DISSECTOR = build.SOURCE / "scripts/inspace.lua"


def dissect(host, capture, *names, arguments=()):
    """Maps each field name, less its "inspace.", to all its values in the capture, in order."""
    path = capture.save(host.new_path("capture.pcap"))
    fields = [f"inspace.{name}" for name in names] + ["_ws.lua.error"]
    tshark = host.run([
        "tshark", "-n", "-r", path, "-X", f"lua_script:{DISSECTOR}", "-T", "fields", *arguments,
        *(f"-e{field}" for field in fields),
    ], timeout=120)
    assert "Lua" not in tshark.error_text
    columns = zip(*(line.split("\t") for line in tshark.text.splitlines()))
    *values, errors = ([v for cell in cells if cell for v in cell.split(",")] for cells in columns)
    assert not errors
    return dict(zip(names, values))


def payload(found):
    return bytes.fromhex("".join(found["payload"]))
