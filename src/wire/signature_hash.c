/* Apart from signature.c, which the course's archive links without GnuTLS. */
#include "wire/signature.h"

#include <gnutls/crypto.h>
#include <string.h>

int signature_of(const uint8_t block[CLASSIC_BLOCK_SIZE], struct signature *signature,
                 struct error *err)
{
    uint8_t sha1[20];
    int rc = gnutls_hash_fast(GNUTLS_DIG_SHA1, block, CLASSIC_BLOCK_SIZE, sha1);
    if (rc < 0)
        return FAIL(err, EIO, "cannot compute SHA-1: %s", gnutls_strerror(rc));
    memcpy(signature->bytes, sha1, SIGNATURE_SIZE);
    return 0;
}
