"""The demonstration that scripts/demo runs once it has built everything."""

import os
import signal
import sys
from pathlib import Path
from typing import Any

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests"))

from harness import Network, Segment, decode_frames, namespace  # noqa: E402
from harness.web import Nginx, curl  # noqa: E402

RTT = 0.040
OPTIONS = ",".join(f"254.1a2b:{bytes([n]).hex() * 246}" for n in range(4))
BOLD, DIM, GREEN = "1", "2", "32"


def paint(style: str, text: str) -> str:
    colour = sys.stdout.isatty() and not os.environ.get("NO_COLOR")
    return f"\033[{style}m{text}\033[0m" if colour else text


def describe(segment: Segment, framed: bool) -> str:
    if inner := segment.syn_data:
        size = len(inner.prefix + inner.suffix)
        return f"{size:,} bytes of options" if size else "the server speaks Inner Space"
    if segment.kind == "RST":
        return "the loser is never completed"
    if not segment.data:
        return ""
    if not framed:
        return first_line(segment.data)
    frames = decode_frames(segment.data)
    return f"frame of {len(frames[0].payload)} bytes: {first_line(frames[0].payload)}"


def first_line(data: bytes) -> str:
    return data.splitlines()[0].decode(errors="replace")


def print_timeline(segments: list[Segment], winner: int, framed: bool) -> None:
    """Stops at the first segment of the response."""
    print(paint(DIM, f"  {'ms':>6}  {'port':5}  client {'':10} server"))
    for segment in segments:
        outgoing = segment.dport == 80
        port = segment.sport if outgoing else segment.dport
        label = f" {segment.kind} ".center(21, "-")
        arrow = f"{label}->" if outgoing else f"<-{label}"
        elapsed = (segment.time - segments[0].time) * 1000
        line = f"  {elapsed:6.1f}  {port:5}  {arrow}  {describe(segment, framed)}".rstrip()
        print(paint(GREEN if port == winner else DIM, line))
        if segment.data and not outgoing and not segment.syn_data:
            break


def show(title: str, client: Any, server: Any, upgraded: bool) -> None:
    nginx, capture = Nginx(server, wrapped=upgraded), client.capture()
    print(paint(BOLD, f"\n{title}"))
    print(f"  server$ {'LD_PRELOAD=libinspace.so ' if upgraded else ''}nginx")
    print(f"  client$ LD_PRELOAD=libinspace.so INSPACE_OPTIONS=254.1a2b:... curl {nginx.url()}")
    print(f"  {curl(client, nginx.url(), env={'INSPACE_OPTIONS': OPTIONS}).text}")

    [outcome] = client.log.connections()
    framed = outcome["outcome"] == "upgraded"
    print_timeline(capture.segments(), int(nginx.requests()[0][1]), framed)
    if framed:
        options = server.log.events("option")
        print(f"\n  Upgraded. The server logged {len(options)} options; a TCP header has room "
              "for 40 bytes in all.")
    else:
        print(f"\n  Plain TCP (reason: {outcome['reason']}). nginx saw "
              f"{len(nginx.requests())} connection.")
    if framed != upgraded:
        sys.exit("demo: that is not the outcome that was expected")


def main() -> None:
    for how in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(how, lambda number, _: sys.exit(128 + number))
    try:
        namespace.isolate()
    except OSError as error:
        sys.exit(f"demo: {error.strerror}")

    print(f"The round trip is {RTT * 1000:.0f} ms. Timelines come from a capture at the client.")
    for title, upgraded in (("An upgraded server", True), ("A legacy server", False)):
        with Network() as network:
            client, server = network.pair(daemons=False, rtt=RTT)
            for host in (client, server) if upgraded else (client,):
                host.start_daemon()
            show(title, client, server, upgraded)


if __name__ == "__main__":
    main()
