"""Key agreement crosses `inspace forward`, which sees no plaintext."""

import pytest

from server.keyed import GREETING, TRUSTED, assert_never_greeted, greeting_from, start_greeter


@pytest.mark.parametrize("retry", [False, True], ids=["", "after a Retry"])
def test_a_server_behind_a_forwarder_is_trusted_only_with_nat(row, family, retry):
    hosts = row(family)
    client, target = hosts.client, hosts.target
    if retry:
        target.daemon.stop()
        target.start_daemon(config="cookie-threshold = 0")
    target.inspace("peers", "add", "client", client.inspace("key").text.strip())
    start_greeter(target, TRUSTED)
    captures = client.capture(), target.capture()

    def visit(*flags):
        client.inspace("peers", "add", "target", target.inspace("key").text.strip(), *flags)
        address, port = hosts.address
        return client.call(greeting_from, address, 20, port, wrapped=True, env=TRUSTED)

    assert visit() != GREETING
    assert "--nat" in client.log.events("connect")[0]["cause"]
    assert visit("--nat") == GREETING
    assert [event["name"] for event in target.log.events("accept", encrypted=True)] == ["client"]
    for capture in captures:
        assert_never_greeted(capture)
