"""Two test hosts that trust each other."""

# How to run a program on each, as keywords for Host.start and its like.
CLIENT = {"wrapped": True, "env": {"INSPACE_PEERS": "server"}}
SERVER = {"wrapped": True, "env": {"INSPACE_PEERS": "client"}}


def key_of(host):
    return host.inspace("key").text.strip()


def trust(host, peer):
    host.inspace("peers", "add", peer.name, key_of(peer))


def introduce(client, server):
    """Returns their keys by name."""
    trust(client, server)
    trust(server, client)
    return {host.name: key_of(host) for host in (client, server)}
