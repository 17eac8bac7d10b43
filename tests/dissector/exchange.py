"""A scripted connection for the dissector to read."""

from dissector.tshark import dissect


class Exchange:
    """Two raw peers, whose sequence numbers wrap early in the stream."""

    def __init__(self, net, family=4):
        self.host, server = net.pair(daemons=False)
        self.address = server.ip(family)
        self.client, self.server = self.host.raw_peer(), server.raw_peer()

    def shake_hands(self, offer, answer, unacknowledged=0, **fields):
        self.client.syn(self.address, 80, offer, seq=2**32 - 60, **fields)
        syn = self.server.expect("SYN-U")
        self.server.syn_ack(syn, answer, ack=syn.end - unacknowledged)
        self.ack = self.client.send(self.client.expect("SYN/ACK-U").reply())

    def send(self, data, offset=0):
        self.client.send(self.ack.replace(seq=self.ack.seq + offset, data=data))

    def dissect(self, *names, **how):
        return dissect(self.host, self.client, *names, **how)
