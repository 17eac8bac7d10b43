#include "preload/cipher/portable.h"
#include "preload/cipher/x86.h"

__attribute__((visibility("default"))) cipher_entry inspace_cipher_1;

const struct cipher *inspace_cipher_1(unsigned rank)
{
    const struct cipher *ciphers[X86_CIPHERS_MAX + 1];
    unsigned count = 0;

#ifdef HAVE_IPSEC_MB
    count = x86_ciphers(ciphers);
#endif
    ciphers[count++] = &portable_cipher;
    return rank < count ? ciphers[rank] : NULL;
}
