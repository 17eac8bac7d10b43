"""The programs in examples/."""
from harness import assert_upgraded, build, build_path
from harness.web import PAGE, Nginx, curl

EXAMPLES = build.SOURCE / "examples"


def test_marks_arrive_in_their_places(net, family):
    client, server = net.pair()
    reader = server.start([EXAMPLES / "read_marks.py", 7000], wrapped=True)
    reader.wait_listening(7000)
    client.run([build_path("examples/send_marks"), server.ip(family), 7000], wrapped=True,
               input="line\n" * 2000)
    assert reader.finish().text == "".join(f"<254:6d6b{n + 1:08x} at {5 * n}>line\n"
                                           for n in range(2000))
    assert_upgraded(client, server, count=1)


def test_send_marks_serves_a_legacy_server_and_runs_without_the_library(net):
    client, server = net.pair()
    listener = server.listen(7000)
    for wrapped, reason in (True, "legacy"), (False, "the library is not loaded"):
        run = client.run([build_path("examples/send_marks"), server.ip(), 7000], wrapped=wrapped,
                         input="one\ntwo\n")
        assert run.error_text == f"send_marks: sending no marks: {reason}\n"
        with listener.accept()[0] as connection, connection.makefile("rb") as received:
            assert received.read() == b"one\ntwo\n"


def test_an_unmodified_server_logs_the_trace_id_and_the_client_s_address(net, family):
    edge, server = net.pair()
    nginx = Nginx(server, wrapped=True)
    proxy = edge.start([EXAMPLES / "trace_proxy.py", 8080, server.ip(family), 80], wrapped=True)
    proxy.wait_listening(8080)
    url = f"http://{edge.endpoint(8080, family)}/"
    assert curl(server, "--local-port", 7777, url, wrapped=False).output == PAGE

    trace_id, address, outcome = proxy.text.split()
    assert (len(trace_id), address, outcome) == (32, server.endpoint(7777, family), "sent")
    lines = server.log.events("option", peer=edge.endpoint(nginx.requests()[0][1], family))
    assert [(line["exid"], line["text"]) for line in lines] == [("7472", trace_id),
                                                                ("6361", address)]
    assert_upgraded(server, count=1)
