#include "common/key_text.h"

#include "common/text.h"

#define BASE64_DIGITS G_CSET_A_2_Z G_CSET_a_2_z G_CSET_DIGITS "+/"
#define ADVICE "use what 'inspace key' prints on the peer"

enum {
    KEY_DIGITS = 43,
    PAIR_DIGITS = 86, /* of the host key's file, without its prefix */
};

char *key_format(const uint8_t key[DH_SIZE], char out[KEY_TEXT_SIZE])
{
    g_autofree char *text = g_base64_encode(key, DH_SIZE);

    g_strlcpy(out, text, KEY_TEXT_SIZE);
    return out;
}

static bool refuse(GError **error, const char *cause)
{
    g_set_error(error, TEXT_ERROR, 0, "%s; " ADVICE, cause);
    return false;
}

/* Compares a little-endian number with 2^255 - 20, the last element of X25519's field. */
static int compare_with_last(const uint8_t key[DH_SIZE])
{
    for (int i = DH_SIZE - 1; i >= 0; i--) {
        int last = i == DH_SIZE - 1 ? 0x7F : i == 0 ? 0xEC : 0xFF;

        if (key[i] != last)
            return key[i] - last;
    }
    return 0;
}

static bool has_low_order(const uint8_t key[DH_SIZE])
{
    static const char *const points[] = {
        "AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA=",
        "AQAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA=",
        "4Ot6fDtBuK4WVuP68Z/EatoJjeucMrH9hmIFFl9JuAA=",
        "X5yVvKNQjCSx0LFVnIPvWwREXMRYHI6G2CJO3dCfEVc=",
        "7P///////////////////////////////////////38=",
        "7f///////////////////////////////////////38=",
        "7v///////////////////////////////////////38=",
        NULL,
    };
    char text[KEY_TEXT_SIZE];
    uint8_t point[DH_SIZE];

    memcpy(point, key, DH_SIZE);
    point[DH_SIZE - 1] &= 0x7F; /* as X25519 does */
    return g_strv_contains(points, key_format(point, text));
}

bool key_check(const uint8_t key[DH_SIZE], GError **error)
{
    if (has_low_order(key))
        return refuse(error, "the key is a point of low order, which anyone could pass for");
    if (compare_with_last(key) > 0)
        return refuse(error, "the key is out of range for an X25519 public key");
    return true;
}

bool key_check_not_private(const char *text, GError **error)
{
    if (strstr(text, "PRIVATE-KEY") || strstr(text, "PRIVATE KEY") ||
        (strspn(text, BASE64_DIGITS) == PAIR_DIGITS && text[PAIR_DIGITS] == '='))
        return refuse(error, "that is a private key, which must never leave its host");
    return true;
}

bool key_parse(const char *text, uint8_t out[DH_SIZE], GError **error)
{
    g_autofree char *copy = g_strstrip(g_strdup(text));
    char again[KEY_TEXT_SIZE];
    gsize size;

    if (!*copy)
        return refuse(error, "the key is empty");
    if (!key_check_not_private(copy, error))
        return false;
    if (strspn(copy, BASE64_DIGITS) != KEY_DIGITS || !g_str_equal(copy + KEY_DIGITS, "="))
        return refuse(error, "that is not a key, which is 44 characters of base64 and ends in '='");

    g_autofree uint8_t *key = g_base64_decode(copy, &size);

    if (!g_str_equal(key_format(key, again), copy))
        return refuse(error, "the key is mistyped just before its '='");
    memcpy(out, key, DH_SIZE);
    return key_check(out, error);
}
