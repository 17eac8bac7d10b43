/* The checks of who this host is, and whom it trusts. */
#include "cli/admin.h"
#include "cli/cli.h"
#include "cli/doctor/checks.h"
#include "wrap/settings.h"

#define ADD_A_PEER "inspace peers add NAME KEY, with what 'inspace key' prints on that host"

/* The caller's. Malformed ones have a check of their own, and count as unset here. */
static const struct settings *encryption_settings(void)
{
    static const enum setting_id ids[] = {SETTING_ENCRYPT, SETTING_PEERS};
    static struct settings settings;

    for (size_t i = 0; i < G_N_ELEMENTS(ids); i++) {
        const char *value = g_getenv(settings_table[ids[i]].variable);

        if (value && settings_parse(&settings, ids[i], value))
            return memset(&settings, 0, sizeof settings);
    }
    return &settings;
}

static struct finding not_checked(const struct patient *patient)
{
    return found(HEALTH_WARNING, patient->answers ? "restart the daemon" : "mend the failure above",
                 "the daemon has reported none");
}

struct finding check_host_key(const struct patient *patient)
{
    const struct admin_identity *identity = &patient->identity;
    char key[KEY_TEXT_SIZE];

    if (!patient->has_identity)
        return not_checked(patient);
    if (!*identity->key_error)
        return found(HEALTH_OK, NULL, "%s", key_format(identity->key, key));

    /* A daemon that can keep no state at all is well enough for whoever does not encrypt. */
    bool is_missed = !*patient->daemon.storage_error || settings_encryption(encryption_settings());

    return found(is_missed ? HEALTH_FAILED : HEALTH_WARNING,
                 "mend that; the daemon tries again when this is next run",
                 "there is none, so nothing can be encrypted: %s", identity->key_error);
}

static bool is_known(const struct peer_list *list, const char *item)
{
    bool known = peer_names_match(item, PEER_NAME_SELF, NULL) == PEER_NAMES_MATCH;

    for (guint i = 0; i < list->peers->len && !known; i++) {
        const struct peer *peer = list->peers->pdata[i];

        known = peer_names_match(item, peer->name, NULL) == PEER_NAMES_MATCH;
    }
    return known;
}

/* The first item of INSPACE_PEERS that can match nobody, or NULL. */
static char *find_unknown_peer(const char *names)
{
    g_auto(GStrv) items = g_strsplit(names, ",", -1);
    g_autoptr(PeerList) list = NULL;

    if (!*items || admin_fetch_peers(&list) != STATUS_OK)
        return NULL;
    for (char **item = items; *item; item++) {
        if (!is_known(list, *item))
            return g_strdup(g_strstrip(*item));
    }
    return NULL;
}

struct finding check_peers(const struct patient *patient)
{
    const struct admin_identity *identity = &patient->identity;
    const struct settings *settings = encryption_settings();

    if (!patient->has_identity)
        return not_checked(patient);
    if (*identity->key_error)
        return found(HEALTH_WARNING, "mend the host key", "not read");
    if (*identity->peers_error)
        return found(HEALTH_FAILED, "mend the list; the daemon reads it again by itself",
                     "no peer is trusted: %s", identity->peers_error);

    g_autofree char *unknown = find_unknown_peer(settings->peers);

    if (unknown)
        return found(HEALTH_FAILED, "correct the variable, or: " ADD_A_PEER,
                     "INSPACE_PEERS names '%s', which is not in the peer list", unknown);
    if (identity->peers == 0 && !*settings->peers && settings->encrypt == INSPACE_ENCRYPT_TRUSTED)
        return found(HEALTH_WARNING, ADD_A_PEER,
                     "INSPACE_ENCRYPT is trusted, and this host trusts only itself");
    return found(HEALTH_OK, NULL, "the list has %u, with %u key%s", identity->peers,
                 identity->peer_keys, identity->peer_keys == 1 ? "" : "s");
}
