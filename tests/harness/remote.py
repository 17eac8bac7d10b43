"""
Runs a Python function in a new interpreter, which may have the library preloaded.

Functions of test modules travel by value, with the globals and closure variables that they use,
so the new interpreter need not import pytest. Everything else is pickled as usual.
"""

import importlib
import io
import marshal
import os
import pickle
import sys
import traceback
import types

from . import build
from .process import Process, readable
from .wait import TIMEOUT

_parent = None


def tell(value=None):
    """In a function on a host: sends a value to the test's Job.hear."""
    _parent.tell(value)


def hear(timeout=TIMEOUT):
    """In a function on a host: waits for a value from the test's Job.tell."""
    return _parent.hear(timeout)


class _Pipes:
    def __init__(self, incoming, outgoing):
        self.incoming, self.outgoing = incoming, outgoing

    def tell(self, value):
        _Pickler(pickled := io.BytesIO()).dump(value)
        data = pickled.getvalue()
        with open(self.outgoing, "wb", closefd=False) as pipe:
            pipe.write(len(data).to_bytes(8, "big") + data)

    def hear(self, timeout):
        if not readable(self.incoming, timeout):
            raise TimeoutError(f"heard nothing in {timeout} s")
        return pickle.loads(self._read(int.from_bytes(self._read(8), "big")))

    def _read(self, size):
        data = bytearray()
        while len(data) < size:
            if not (more := os.read(self.incoming, size - len(data))):
                raise EOFError("the other side has ended")
            data += more
        return data

    def close(self):
        os.close(self.incoming)
        os.close(self.outgoing)


class _LazyModule:
    """pytest takes long to import, and a rewritten assert needs it only on failing."""

    def __init__(self, name):
        self._name = name

    def __getattr__(self, attribute):
        return getattr(importlib.import_module(self._name), attribute)


def _names(code):
    nested = (_names(inner) for inner in code.co_consts if isinstance(inner, types.CodeType))
    return set(code.co_names).union(*nested)


_module_globals = {}


def _empty_function(code, module):
    code = marshal.loads(code)
    scope = _module_globals.setdefault(module, {"__name__": module, "__builtins__": __builtins__})
    cells = tuple(types.CellType() for _ in code.co_freevars)
    return types.FunctionType(code, scope, closure=cells)


def _fill_function(function, state):
    used, closure, function.__defaults__, function.__kwdefaults__, function.__dict__ = state
    function.__globals__.update(used)
    for cell, value in zip(function.__closure__ or (), closure):
        cell.cell_contents = value


def _travels_by_value(function):
    module = function.__module__.rpartition(".")[2]
    return "<" in function.__qualname__ or module.startswith(("test_", "conftest", "__main__"))


class _Pickler(pickle.Pickler):
    def reducer_override(self, value):
        if isinstance(value, types.ModuleType):
            lazy = "pytest" in value.__name__
            return _LazyModule if lazy else importlib.import_module, (value.__name__,)
        if not isinstance(value, types.FunctionType) or not _travels_by_value(value):
            return NotImplemented
        names = _names(value.__code__) & value.__globals__.keys()
        used = {name: value.__globals__[name] for name in names}
        closure = [cell.cell_contents for cell in value.__closure__ or ()]
        state = used, closure, value.__defaults__, value.__kwdefaults__, value.__dict__
        arguments = marshal.dumps(value.__code__), value.__module__
        return _empty_function, arguments, state, None, None, _fill_function


class Job(Process):
    """A function that is running on a host."""

    def __init__(self, host, function, arguments, env, **popen):
        self._name = function.__qualname__
        self._file = host.new_path("call")
        with open(self._file, "wb") as file:
            _Pickler(file).dump((function, arguments))
        self._file.chmod(0o666)

        tests = host.network.share(build.TESTS) if "user" in popen else build.TESTS
        (from_child, to_parent), (from_parent, to_child) = os.pipe(), os.pipe()
        self._pipes = _Pipes(from_child, to_child)
        host.network.defer(self._pipes.close)
        start = f"import sys; sys.path[0] = {str(tests)!r}; import harness; harness.remote.main()"
        popen["pass_fds"] = [from_parent, to_parent, *popen.get("pass_fds", ())]
        try:
            argv = [build.PYTHON, "-u", "-c", start, self._file, from_parent, to_parent]
            super().__init__(host, argv, env, **popen)
        finally:
            _Pipes(from_parent, to_parent).close()

    def __str__(self):
        return f"{self.host.name}$ {self._name}()"

    def tell(self, value=None):
        self._pipes.tell(value)

    def hear(self, timeout=TIMEOUT):
        try:
            return self._pipes.hear(timeout)
        except EOFError:
            self.result()
            raise

    def result(self, timeout=TIMEOUT):
        """Waits for the function's return value, or raises what it raised."""
        self.finish(timeout=timeout)
        value, trace = pickle.loads(self._file.read_bytes())
        if trace:
            raise value from RuntimeError(f"{self}\n{trace}")
        return value


def main():
    global _parent
    _parent = _Pipes(int(sys.argv[2]), int(sys.argv[3]))
    pid = os.getpid()
    with open(sys.argv[1], "rb") as file:
        function, arguments = pickle.load(file)
    try:
        outcome = function(*arguments), None
    except Exception as error:
        traceback.print_exc()
        outcome = error, traceback.format_exc()
    if os.getpid() != pid:
        sys.exit(1 if outcome[1] else 0)
    with open(sys.argv[1], "r+b") as file:
        pickle.dump(outcome, file)
