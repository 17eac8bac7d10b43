"""python3 -m scenarios plain|upgraded MODULE.SCENARIO [ARGUMENT...] prints a transcript."""
import faulthandler
import hashlib
import importlib
import sys

from . import kit

PATIENCE = 45


def shorten(value):
    if isinstance(value, (bytes, bytearray)) and len(value) > 64:
        return f"{len(value)} bytes, sha256 {hashlib.sha256(value).hexdigest()[:16]}"
    if isinstance(value, (list, tuple)):
        return [shorten(item) for item in value]
    return value


def main(transport, name, *arguments):
    faulthandler.enable()
    # Its thread could otherwise take a scenario's signal, until it first runs.
    with kit.signals_blocked():
        faulthandler.dump_traceback_later(PATIENCE, exit=True)
    kit.UPGRADED = transport == "upgraded"
    module, function = name.split(".")
    steps = getattr(importlib.import_module(f"scenarios.{module}"), function)(*arguments)
    for value in steps:
        print(f"{module}.py:{steps.gi_frame.f_lineno}: {shorten(value)}", flush=True)


main(*sys.argv[1:])
