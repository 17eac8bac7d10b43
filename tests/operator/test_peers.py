"""inspace key and inspace peers."""

import base64
import random
import resource
import time

import pytest

from harness import build

KEY_A = "pOCSkrZRwni5dyxWn1+puxPZBrRqtoyd+dwrRAn4ogk="
KEY_B = "Xf7dO2vUf2+ijuFdlp1bsOpTd01Ii9r53xxuASSz7yI="
NOBODY = 65534


def entry(name, key, networks=(), nat=False):
    return {"name": name, "key": key, "from": list(networks), "nat": nat}


def restart(host):
    host.daemon.kill()
    host.daemon.wait()
    return host.start_daemon()


def test_hosts_swap_keys_and_keep_them_through_a_kill(ends):
    web, db = ends
    printed = db.host.inspace("key").text
    assert len(printed) == 45 and len(base64.b64decode(printed)) == 32
    assert web.json("key") != db.json("key")
    web.host.inspace("peers", "add", "db", printed)
    restart(web.host)
    restart(db.host)
    assert web.json("peers") == [entry("db", db.json("key")["key"])]


def test_a_kill_during_an_edit_loses_neither_the_key_nor_the_list(console):
    host, chance = console.host, random.Random(0)
    own, kept = console.json("key"), set()
    for name in (f"peer{number}" for number in range(20)):
        key = base64.b64encode(chance.randbytes(31) + b"\1").decode()
        edit = host.start([build.CLI, "peers", "add", name, key])
        time.sleep(chance.uniform(0, 0.02))
        restart(host)
        if edit.finish(check=False).returncode == 0:
            kept.add(name)
        listed = {peer["name"] for peer in console.json("peers")}
        assert kept <= listed <= kept | {name}
        host.inspace("peers", "add", name, key)
        kept.add(name)
    assert console.json("key") == own


def test_add_list_and_remove(console):
    inspace = console.host.inspace
    assert console.json("peers") == [] and "No peers" in inspace("peers").text
    inspace("peers", "add", "db", KEY_A, "--from", "192.0.2.0/24,::1", "--from=10.0.0.1", "--nat")
    assert console.json("peers", "add", "db", KEY_B) == {"changed": 1}
    assert console.json("peers", "add", "db", KEY_B) == {"changed": 0}
    assert console.json("peers", "list") == [
        entry("db", KEY_A, ["192.0.2.0/24", "::1", "10.0.0.1"], True), entry("db", KEY_B)]
    assert inspace("peers").text.splitlines()[2].split() == ["db", KEY_B, "no", "anywhere"]
    assert "already trusted as db" in console.refusal(1, "peers", "add", "web", KEY_A)

    assert console.json("peers", "remove", "db", KEY_A) == {"changed": 1}
    assert "no db with that key" in console.refusal(1, "peers", "remove", "db", KEY_A)
    assert inspace("peers", "remove", "db").text == "removed 1 key of db\n"
    assert console.json("peers") == []


def test_mistakes_are_named_and_secrets_are_not_repeated(console):
    private = (console.host.state_directory / "host-key").read_text()
    for arguments, cause in [
        (["db", ""], "the key is empty"),
        (["db", KEY_A[1:]], "44 characters"),
        (["db", "A" * 43 + "="], "low order"),
        (["db", private], "private key"),
        (["db", "-----BEGIN PRIVATE KEY-----\n" + private[22:]], "private key"),
        (["d b", KEY_A], "'d b' is not a name"),
        (["localhost", KEY_A], "own key"),
        (["db", KEY_A, "--from", ""], "needs a network"),
        (["db", KEY_A, "--from", "10.0.0.0/33"], "prefix length"),
        (["db"], "a NAME and a KEY"),
    ]:
        complaint = console.refusal(2, "peers", "add", *arguments)
        assert cause in complaint and private[30:50] not in complaint
    assert "own key" in console.refusal(1, "peers", "add", "db", console.json("key")["key"])
    assert console.json("peers") == []


def test_others_may_look_but_not_edit(console):
    console.host.inspace("peers", "add", "db", KEY_A)
    console.admit_everyone()
    assert console.json("key", user=NOBODY) == console.json("key")
    assert console.json("peers", user=NOBODY) == [entry("db", KEY_A)]
    assert "only root" in console.refusal(4, "peers", "add", "web", KEY_B, user=NOBODY)
    assert "only root" in console.refusal(4, "peers", "remove", "db", user=NOBODY)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_people_may_edit_a_long_list(console, encoding):
    file = console.host.state_directory / "peers"
    keys = [base64.b64encode(b"\x09" + n.to_bytes(30, "big") + b"\x01").decode()
            for n in range(2000)]
    file.write_text("# café\r\n" + "".join(f"old\t{key}\r\n" for key in keys), encoding)
    file.chmod(0o644)
    console.host.inspace("peers", "add", "db", KEY_A)
    assert [peer["key"] for peer in console.json("peers")] == keys + [KEY_A]
    assert "# café\n" in file.read_text(encoding.replace("16", "8"))

    file.write_text("version 2\n")
    assert "peers:1: '2' is not a version" in console.refusal(1, "peers")


def test_a_damaged_key_stays_until_it_is_restored(console):
    host, key = console.host, console.json("key")
    file = host.state_directory / "host-key"
    sound = file.read_text()
    file.write_text(sound[:50])
    assert "host-key is damaged" in restart(host).error_text
    assert "host-key is damaged" in console.refusal(1, "key")
    assert file.read_text() == sound[:50]
    file.write_text(sound)
    assert console.json("key") == key


def test_the_daemon_leaves_no_memory_in_a_core_dump(console):
    pid = console.host.daemon.pid
    assert resource.prlimit(pid, resource.RLIMIT_CORE) == (0, 0)
    with open(f"/proc/{pid}/coredump_filter") as kinds_of_memory:
        assert int(kinds_of_memory.read(), 16) == 0
