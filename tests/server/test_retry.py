"""Key agreement when the server is short of room or time."""

import pytest

from harness import noise, wait_until
from harness.innerspace import split_options
from server.keyed import GREETING, REQUIRE, Visit, start_greeter


def token_for(scene, **fields):
    syn = scene.syn(noise.Client().offer(), **fields)
    answer = scene.answer(syn)
    assert len(bytes(answer)) <= len(bytes(syn)) and answer.ack == syn.end
    assert len(split_options(answer.syn_data.suffix)) == 1 and not answer.syn_data.prefix
    return noise.retry_token(answer.syn_data)


def answers(scene, syns):
    ports = {syn.sport for syn in syns}
    found = scene.peer.pending(lambda segment: segment.dport in ports, kind="SYN/ACK-U")
    return list({segment.dport: segment for segment in found}.values())


def test_a_retry_keeps_nothing_and_its_token_opens_the_way(either_scene):
    scene = either_scene
    scene.configure("cookie-threshold = 0")
    start_greeter(scene.server, REQUIRE | {"INSPACE_OPTIONS": "200:" + "ab" * 100})
    token = token_for(scene)
    assert token and (scene.counter("half_open"), scene.counter("retries_sent")) == (0, 1)

    visit = Visit(scene, token=token)
    visit.confirm()
    visit.expect(GREETING)
    assert scene.counter("retries_sent") == 1


def test_a_token_is_good_for_one_address_and_as_it_was_given(scene):
    scene.configure("cookie-threshold = 0")
    start_greeter(scene.server, REQUIRE)
    token = token_for(scene)
    for address, given in [(scene.server.ip(6), token), (None, token[:-1]),
                           (None, token[:-1] + bytes([token[-1] ^ 1]))]:
        answer = scene.answer(scene.syn(noise.Client().offer(token=given), address))
        assert noise.retry_token(answer.syn_data)


def test_clients_that_never_finish_soon_get_only_retries_and_starve_nobody(scene):
    start_greeter(scene.server, REQUIRE)
    offer = noise.Client().offer()
    syns = [scene.syn(offer) for _ in range(400)]
    wait_until(lambda: len(answers(scene, syns)) == 400)
    keyed = [answer for answer in answers(scene, syns) if not noise.retry_token(answer.syn_data)]
    assert 64 <= len(keyed) < 200

    visit = Visit(scene)
    visit.confirm()
    visit.expect(GREETING)


@pytest.mark.parametrize("then", ["", "A", "R"], ids=["silence", "ACK", "RST"])
def test_one_address_with_a_token_starves_no_other(scene, then):
    scene.configure("cookie-threshold = 0\nhalf-open = 64")
    start_greeter(scene.server, REQUIRE)
    offer = noise.Client().offer(token=token_for(scene, address=scene.server.ip(6)))
    for _ in range(6):
        syns = [scene.syn(offer, scene.server.ip(6)) for _ in range(20)]
        wait_until(lambda: scene.counter("syn_us_received") > syns[-1].sport - 40000)
        for answer in answers(scene, syns) if then else []:
            scene.peer.send(answer.reply(then))
    assert scene.counter("half_open") <= 16

    client = noise.Client()
    token = token_for(scene)

    def is_answered():
        syn = scene.syn(client.offer(token=token))
        wait_until(lambda: scene.counter("syn_us_received") > syn.sport - 40000)
        return answers(scene, [syn])

    [answer] = wait_until(is_answered, timeout=10)
    client.hear(answer.syn_data)
    scene.peer.send(answer.reply("PA", data=client.confirm()))
    scene.server.log.wait("accept", encrypted=True)
