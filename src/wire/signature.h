/* What SIGN_BLOCK reports: the start of a block's SHA-1, as text. */
#ifndef JBOD_WIRE_SIGNATURE_H
#define JBOD_WIRE_SIGNATURE_H

#include "wire/dialect.h"

enum { SIGNATURE_SIZE = 15 };

struct signature {
    uint8_t bytes[SIGNATURE_SIZE];
};

int signature_of(const uint8_t block[CLASSIC_BLOCK_SIZE], struct signature *signature,
                 struct error *err);
void signature_format(const struct signature *signature, unsigned disk, unsigned block,
                      uint8_t text[CLASSIC_BLOCK_SIZE]);
/* `index` is disk * 256 + block, of the block that the text names. */
bool signature_parse(const uint8_t text[CLASSIC_BLOCK_SIZE], unsigned *index,
                     struct signature *signature);

#endif
