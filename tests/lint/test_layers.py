"""The lint that holds the layers finds each way of breaking them."""

import subprocess

import pytest
from harness import build

TABLES = """
| `app/` | A program | `lib/` |
| `lib/` | A library | |

| `app/main.c` | Starts it |
| `app/high/` | Calls `lib/` |
| `app/low/` | Is called |
"""
SOUND = {"app/main.c": ["app/high/a.h"], "app/high/a.h": ["app/low/b.h"],
         "app/low/b.h": ["lib/c.h"], "lib/c.h": []}


def ring(size):
    return {f"lib/m{i}.c": [f"lib/m{(i + 1) % size}.h"] for i in range(size)}


@pytest.mark.parametrize("change, complaint", [
    ({}, None),
    (ring(3), None),
    (ring(4), "in a circle: lib/m0 lib/m1 lib/m2 lib/m3"),
    ({"app/low/d.c": ["app/high/a.h"]}, "app/low/d.c: may not include app/high/a.h"),
    ({"lib/d.c": ["app/low/b.h"]}, "lib/d.c: may not include app/low/b.h"),
    ({"lib/d.c": ["lib/sub/e.h"], "lib/sub/e.h": ["lib/c.h"]}, "in a circle: lib lib/sub"),
    ({"app/loose.c": []}, "app/loose.c: is in no layer"),
], ids=["sound", "circle-of-3", "circle-of-4", "upwards", "across", "folders", "loose"])
def test_layers(tmp_path, change, complaint):
    files = {name: "".join(f'#include "{header}"\n' for header in headers)
             for name, headers in (SOUND | change).items()}
    for name, text in (files | {"docs/architecture.md": TABLES}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    result = subprocess.run([build.PYTHON, build.SOURCE / "scripts/layers.py", tmp_path],
                            capture_output=True, text=True)

    assert result.returncode == (1 if complaint else 0)
    assert complaint in result.stderr if complaint else not result.stderr
