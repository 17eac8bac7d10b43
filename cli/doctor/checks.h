/* Each thing that an upgrade depends on. */
#pragma once

#include "cli/doctor/finding.h"
#include "ipc/admin_protocol.h"

struct patient {
    const char *socket_path;
    int socket_error;
    bool answers;
    struct admin_summary daemon; /* if it answers */
    bool has_self_test;
    struct admin_self_test self_test;
    bool has_identity;
    struct admin_identity identity;
    bool has_failed; /* an earlier check */
};

/* daemon.c */
struct finding check_capabilities(const struct patient *patient);
struct finding check_daemon(const struct patient *patient);
struct finding check_self_test(const struct patient *patient);
struct finding check_configuration(const struct patient *patient);

/* caller.c */
struct finding check_kernel(const struct patient *patient);
struct finding check_group(const struct patient *patient);
struct finding check_library(const struct patient *patient);
struct finding check_settings(const struct patient *patient);
struct finding check_program(const char *command);

/* keys.c */
struct finding check_host_key(const struct patient *patient);
struct finding check_peers(const struct patient *patient);

/* connection.c */
struct finding check_connection(const struct patient *patient);
struct finding check_encryption(const struct patient *patient);
