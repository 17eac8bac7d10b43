"""redis and PostgreSQL."""
import hashlib

import pytest

from harness import postgres


def test_redis(hosts, blob):
    def cli(host, *arguments, **how):
        return client.run(["redis-cli", "-h", host.ip(), *arguments], wrapped=True, **how).output

    client, server = hosts
    settings = ["--protected-mode", "no", "--save", "", "--repl-diskless-sync-delay", 0]
    server.start(["redis-server", *settings], wrapped=True).wait_for_output("Ready to accept")
    assert cli(server, "-x", "set", "blob", input=blob.read_bytes()) == b"OK\n"
    client.run(["redis-benchmark", "-h", server.ip(), "-t", "incr", "-n", 4000, "-c", 10, "-P", 8],
               wrapped=True)
    assert cli(server, "get", "counter:__rand_int__") == b"4000\n"

    replica = client.start(["redis-server", *settings, "--replicaof", server.ip(), 6379],
                           wrapped=True)
    replica.wait_for_output("Finished with success")
    assert cli(client, "get", "blob") == blob.read_bytes() + b"\n"


@pytest.mark.slow
@pytest.mark.root
def test_postgresql(hosts, blob):
    client, server = hosts
    postgres.start(server, wrapped=True)

    def run(program, *arguments):
        env = {"PGHOST": server.ip(), "PGUSER": "test", "PGDATABASE": "postgres"}
        return client.run([postgres.program(program), *arguments], wrapped=True, env=env).text

    oid = run("psql", "-c", f"\\lo_import {blob}").split()[1]
    assert run("psql", "-Atc", f"select encode(sha256(lo_get({oid})), 'hex')").strip() == \
        hashlib.sha256(blob.read_bytes()).hexdigest()
    run("psql", "-c", f"\\lo_export {oid} copy")
    assert (client.directory / "copy").read_bytes() == blob.read_bytes()
    run("pgbench", "--initialize")
    assert "processed: 200/200" in run("pgbench", "--client=4", "--jobs=2", "--transactions=50")
