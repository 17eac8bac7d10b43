"""The demonstration that scripts/demo runs once it has built everything."""

import contextlib
import os
import shlex
import signal
import sys
from pathlib import Path
from typing import Any, Iterator

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests"))

from harness import Network, Segment, build, decode_frames, namespace  # noqa: E402
from harness.web import Nginx, curl  # noqa: E402

RTT = 0.040
OPTIONS = ",".join(f"254.1a2b:{bytes([n]).hex() * 246}" for n in range(4))
REDIS = 6379
SECRET = "hunter2"
BOLD, DIM, RED, GREEN = "1", "2", "31", "32"


def paint(style: str, text: str) -> str:
    colour = sys.stdout.isatty() and not os.environ.get("NO_COLOR")
    return f"\033[{style}m{text}\033[0m" if colour else text


def expect(condition: object) -> None:
    if not condition:
        sys.exit("demo: that is not the outcome that was expected")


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


def describe_encrypted(segment: Segment, first: bool) -> str:
    """`first` is for the client's first data, which is message 3."""
    size = f"{len(segment.data):,} bytes"
    if segment.kind == "SYN-U":
        return f"{size}: a new key"
    if segment.kind == "SYN/ACK-U":
        return f"{size}: a new key, and proof of the server's"
    return f"{size}: proof of the client's key" if first else f"{size}: a record"


def print_timeline(rows: list[tuple[Segment, str, str]], server_port: int, winner: int) -> None:
    """Each row has a segment, its name and a remark. Stops at the first segment of the response."""
    print(paint(DIM, f"  {'ms':>6}  {'port':5}  client {'':10} server"))
    for segment, name, remark in rows:
        outgoing = segment.dport == server_port
        port = segment.sport if outgoing else segment.dport
        label = f" {name} ".center(21, "-")
        arrow = f"{label}->" if outgoing else f"<-{label}"
        elapsed = (segment.time - rows[0][0].time) * 1000
        line = f"  {elapsed:6.1f}  {port:5}  {arrow}  {remark}".rstrip()
        print(paint(GREEN if port == winner else DIM, line))
        if segment.data and not outgoing and not segment.syn_data:
            break


def type_at(host: Any, command: str) -> Any:
    """Shows a command, and starts it."""
    print(f"  {host.name}$ {command}")
    path = f"{build.CLI.parent}:{os.environ['PATH']}"
    return host.start(shlex.split(command), env={"PATH": path})


def run_at(host: Any, command: str) -> str:
    process = type_at(host, command).finish(check=False)
    output: str = process.text + process.error_text
    print("".join(f"  {line}\n" for line in output.splitlines()), end="")
    return output


def trust(host: Any, peer: Any) -> None:
    key = peer.inspace("key").text.strip()
    type_at(host, f"inspace peers add {peer.name} {key}").finish()


@contextlib.contextmanager
def redis_at(host: Any, wrapper: str) -> Iterator[Any]:
    server = type_at(host, f"{wrapper}redis-server --protected-mode no")
    yield server.wait_for_output("Ready to accept")
    server.stop()


def set_password(web: Any, db: Any, wrapper: str) -> list[Segment]:
    """Returns the SYNs and data that crossed the link."""
    capture = web.capture()
    expect(run_at(web, f"{wrapper}redis-cli -h {db.ip()} set password {SECRET}") == "OK\n")
    segments: list[Segment] = capture.segments(lambda s: s.data or "S" in s.flags)
    return segments


def print_request(title: str, style: str, request: bytes) -> None:
    print(paint(BOLD, f"  {title}"))
    for at in range(0, len(request), 16):
        row = request[at:at + 16]
        text = "".join(chr(octet) if 32 <= octet < 127 else "." for octet in row)
        print(f"    {row.hex(' '):47}  {paint(style, text)}")


def show_stranger(stranger: Any, db: Any) -> None:
    print(paint(BOLD, "\nA stranger, who knows db's key but is not in its list"))
    trust(stranger, db)
    answer = run_at(stranger, f"inspace run --peers db -- redis-cli -h {db.ip()} get password")
    [refusal] = db.log.wait("accept", outcome="failed")
    print(f"\n  redis never saw it. db refused {refusal['peer']} ({refusal['reason']}):")
    print(paint(RED, f"  {refusal['cause']}"))
    expect(SECRET not in answer and refusal["reason"] == "untrusted-peer")


def show_encryption(network: Network) -> None:
    web, db, stranger = (network.host(name, daemon=True) for name in ("web", "db", "stranger"))
    network.link(web, db, rtt=RTT)
    network.link(stranger, db)

    print(paint(BOLD, "\nredis on plain TCP"))
    with redis_at(db, ""):
        plain = set_password(web, db, "")

    print(paint(BOLD, "\nThe same redis, encrypted"))
    trust(web, db)
    trust(db, web)
    with redis_at(db, "inspace run --peers web -- "):
        encrypted = set_password(web, db, "inspace run --peers db -- ")
        message_3, request = [s for s in encrypted if s.dport == REDIS and s.kind == "DATA"][:2]
        print()
        print_timeline([(s, "ACK" if s is message_3 else s.kind,
                         describe_encrypted(s, s is message_3)) for s in encrypted],
                       REDIS, request.sport)
        print("\n  The keys were agreed in TCP's own three packets: no round trip was added.\n")
        print_request("The command, as captured on plain TCP", RED, plain[2].data)
        print_request("The command, as captured now", GREEN, request.data)
        expect(SECRET.encode() in plain[2].data and db.log.events("accept", encrypted=True))
        expect(not any(SECRET.encode() in segment.data for segment in encrypted))
        show_stranger(stranger, db)


def show_options(title: str, client: Any, server: Any, upgraded: bool) -> None:
    nginx, capture = Nginx(server, wrapped=upgraded), client.capture()
    print(paint(BOLD, f"\n{title}"))
    print(f"  server$ {'LD_PRELOAD=libinspace.so ' if upgraded else ''}nginx")
    print(f"  client$ LD_PRELOAD=libinspace.so INSPACE_OPTIONS=254.1a2b:... curl {nginx.url()}")
    print(f"  {curl(client, nginx.url(), env={'INSPACE_OPTIONS': OPTIONS}).text}")

    [outcome] = client.log.connections()
    framed = outcome["outcome"] == "upgraded"
    rows = [(segment, segment.kind, describe(segment, framed)) for segment in capture.segments()]
    print_timeline(rows, 80, int(nginx.requests()[0][1]))
    if framed:
        options = server.log.events("option")
        print(f"\n  Upgraded. The server logged {len(options)} options; a TCP header has room "
              "for 40 bytes in all.")
    else:
        print(f"\n  Plain TCP (reason: {outcome['reason']}). nginx saw "
              f"{len(nginx.requests())} connection.")
    expect(framed == upgraded)


def main() -> None:
    for how in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(how, lambda number, _: sys.exit(128 + number))
    try:
        namespace.isolate()
    except OSError as error:
        sys.exit(f"demo: {error.strerror}")

    print(f"The round trip is {RTT * 1000:.0f} ms. Timelines come from a capture at the client.")
    with Network() as network:
        show_encryption(network)
    for title, upgraded in (("Options of your own: an upgraded server", True),
                            ("A legacy server", False)):
        with Network() as network:
            client, server = network.pair(daemons=False, rtt=RTT)
            for host in (client, server) if upgraded else (client,):
                host.start_daemon()
            show_options(title, client, server, upgraded)


if __name__ == "__main__":
    main()
