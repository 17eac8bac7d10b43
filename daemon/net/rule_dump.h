/* Reads the kinds of rule that netlink shows, for any that depends on a packet's socket or ports.
 */
#pragma once

enum rule_kind {
    RULE_NFTABLES, /* which iptables-nft writes too */
    RULE_ROUTING,  /* ip rule */
    RULE_IPSEC,
    RULE_KINDS,
};

enum rule_verdict {
    RULES_NEUTRAL,
    RULES_DISCERNING, /* or of a sort that we do not know */
    RULES_ABSENT,     /* from this kernel */
    RULES_UNREADABLE,
};

enum rule_verdict rule_dump(enum rule_kind kind);

/* A socket that becomes readable when such rules change, or -1. */
int rule_watch_open(enum rule_kind kind);
void rule_watch_drain(int watch);
