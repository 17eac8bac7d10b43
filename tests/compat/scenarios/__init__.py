"""Socket scenarios, written once and run both on plain TCP and on Upgraded Connections.

A scenario is a generator. What it yields is its transcript, which must come out the same both
ways, so it yields nothing that depends on timing, ports or how much a buffer happens to hold.
"""
