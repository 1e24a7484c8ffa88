#include "wire/offer.h"

#include "util/bytes.h"

enum { MAGIC_SIZE = 8 };
static const char OFFER_MAGIC[] = "JBODEXT?", ANSWER_MAGIC[] = "JBODEXT!";

void offer_encode(const struct offer *offer, uint8_t block[CLASSIC_BLOCK_SIZE])
{
    memset(block, 0, CLASSIC_BLOCK_SIZE);
    put_bytes(&block, MAGIC_SIZE, OFFER_MAGIC);
    put_number(&block, 2, offer->oldest_version);
    put_number(&block, 2, offer->newest_version);
    put_number(&block, 1, offer->extension);
    put_number(&block, 1, offer->tls);
    put_number(&block, 2, offer->port);
    put_number(&block, 2, offer->dialled_port);
}

bool offer_decode(const uint8_t block[CLASSIC_BLOCK_SIZE], struct offer *offer)
{
    if (!get_magic(&block, MAGIC_SIZE, OFFER_MAGIC))
        return false;
    offer->oldest_version = (unsigned)get_number(&block, 2);
    offer->newest_version = (unsigned)get_number(&block, 2);
    offer->extension = get_number(&block, 1);
    offer->tls = get_number(&block, 1);
    offer->port = (uint16_t)get_number(&block, 2);
    offer->dialled_port = (uint16_t)get_number(&block, 2);
    return true;
}

void answer_encode(const struct answer *answer, uint8_t block[CLASSIC_BLOCK_SIZE])
{
    memset(block, 0, CLASSIC_BLOCK_SIZE);
    put_bytes(&block, MAGIC_SIZE, ANSWER_MAGIC);
    put_number(&block, 2, answer->version);
    put_text(&block, sizeof answer->reason, answer->reason);
    put_bytes(&block, ID_SIZE, answer->local_socket.bytes);
}

bool answer_decode(const uint8_t block[CLASSIC_BLOCK_SIZE], struct answer *answer)
{
    if (!get_magic(&block, MAGIC_SIZE, ANSWER_MAGIC))
        return false;
    answer->version = (unsigned)get_number(&block, 2);
    get_text(&block, sizeof answer->reason, answer->reason);
    get_bytes(&block, ID_SIZE, answer->local_socket.bytes);
    return true;
}
