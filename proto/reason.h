/* Why a connection or a listener is on plain TCP. The names are public: logs, JSON, the API. */
#pragma once

/* The values travel in the control protocol, so new ones go at the end. */
#define REASONS(X)                                                                                 \
    X(NONE, "", "upgraded")                                                                        \
    X(LEGACY, "legacy", "the server answered the SYN-U as an ordinary SYN")                        \
    X(BLOCKED, "blocked", "the SYN-U got no answer")                                               \
    X(UNSAFE, "unsafe", "the server is legacy, and takes SYN data without a cookie")               \
    X(KNOWN_LEGACY, "known-legacy", "the whitelist has the server as legacy")                      \
    X(KNOWN_BLOCKED, "known-blocked", "the whitelist has the path as blocked")                     \
    X(KNOWN_UNSAFE, "known-unsafe", "the whitelist has the server as unsafe")                      \
    X(ORDINARY_CLIENT, "ordinary-client", "the client sent an ordinary SYN")                       \
    X(PORT_NEEDED, "port-needed", "the program needed its local port before the server answered")  \
    X(OFF, "off", "the mode is off")                                                               \
    X(HOST_OFF, "host-off", "the daemon's configuration disables Inner Space")                     \
    X(EXCLUDED, "excluded", "the peer is excluded")                                                \
    X(BAD_SETTING, "bad-setting", "an INSPACE_* variable is malformed")                            \
    X(NO_DAEMON, "no-daemon", "the daemon is not running")                                         \
    X(NO_PERMISSION, "no-permission", "this user may not use the daemon")                          \
    X(UNTRUSTED_DAEMON, "untrusted-daemon", "the daemon's socket belongs to another user")         \
    X(DAEMON_SILENT, "daemon-silent", "the daemon stopped answering")                              \
    X(DAEMON_FULL, "daemon-full", "the daemon is at one of its limits")                            \
    X(DAEMON_VERSION, "daemon-version", "the daemon and the library are different versions")       \
    X(NO_RESOURCES, "no-resources", "out of descriptors, memory or ports")                         \
    X(EXPLICIT_PORT, "explicit-port", "the program chose its local port")                          \
    X(UNSUPPORTED_SOCKET, "unsupported-socket", "the socket uses a feature that we cannot carry")  \
    X(OTHER_NAMESPACE, "other-namespace", "the socket is in another network namespace")            \
    X(OWN_FILTER, "own-filter", "the listener has a socket filter of its own")                     \
    X(CGROUP_RULES, "cgroup-rules", "the listener's cgroup has packet rules")                      \
    X(HANDED_OVER, "handed-over", "the socket went to another program")                            \
    X(OPTIONS_TOO_BIG, "options-too-big", "the options do not fit one packet")                     \
    X(HAND_OFF_FAILED, "hand-off-failed", "the kernel would not take over the connection")         \
    X(REFUSED, "refused", "the server refused the connection")                                     \
    X(UNREACHABLE, "unreachable", "the server cannot be reached")                                  \
    X(TIMED_OUT, "timed-out", "the server did not answer")                                         \
    X(COOKIE_REJECTED, "cookie-rejected", "the server did not accept the echo of its cookie")      \
    X(SELF_TEST_FAILED, "self-test-failed", "the daemon failed its self-test")                     \
    X(HOST_RULES, "host-rules", "the host's rules might treat the daemon's SYN as another's")      \
    X(FORBIDDEN, "forbidden", "the program may not make this connection")                          \
    X(NOT_ENCRYPTED, "not-encrypted", "the peer does not encrypt")                                 \
    X(UNTRUSTED_PEER, "untrusted-peer", "the peer's key is not trusted for this")                  \
    X(BAD_KEY_AGREEMENT, "bad-key-agreement", "the peer's key agreement was malformed or altered") \
    X(NOT_POST_QUANTUM, "not-post-quantum",                                                        \
      "the key agreement would lack the KEM that we require")                                      \
    X(NO_HOST_KEY, "no-host-key", "the daemon cannot use its host key")                            \
    X(NO_CIPHER, "no-cipher", "the library cannot load a cipher")                                  \
    X(GO_RUNTIME, "go-runtime", "the process has a Go runtime, which makes its own system calls")  \
    X(LIBC_BYPASSED, "libc-bypassed", "some of the process's calls to libc would miss the library")

enum reason {
#define X(id, name, text) REASON_##id,
    REASONS(X)
#undef X
    REASON_COUNT
};

/* Both take any value, as it may come from a newer daemon. */
const char *reason_name(enum reason reason);
const char *reason_text(enum reason reason);
