/* Chooses servers for a volume's members, and checks what is asked for. */

#include "util/parse.h"
#include "volume/internal.h"

static bool can_take_witness(const struct peer *peer)
{
    return peer->link && peer->members < MAX_SERVER_MEMBERS && peer->free >= MIB;
}

bool can_take_copy(const struct peer *peer)
{
    return can_take_witness(peer) && !peer->is_witness;
}

/* What would be left if every copy there were written to its end. It is often negative. */
static int64_t unpromised(const struct peer *peer)
{
    return (int64_t)peer->free - (int64_t)peer->unwritten;
}

struct peer *place_copy(struct census *census, unsigned taken)
{
    struct peer *best = NULL;
    EACH_PEER (peer, census)
        if (peer->is_listed && !(taken & peer_bit(census, peer)) && can_take_copy(peer) &&
            (!best || unpromised(peer) > unpromised(best)))
            best = peer;
    return best;
}

struct peer *place_witness(struct census *census, unsigned taken)
{
    struct peer *best = NULL;
    EACH_PEER (peer, census)
        if (peer->is_listed && !(taken & peer_bit(census, peer)) && can_take_witness(peer) &&
            (!best || (peer->is_witness != best->is_witness ? peer->is_witness
                                                            : peer->members < best->members)))
            best = peer;
    return best;
}

int refuse_too_few_servers(struct census *census, uint32_t copies, uint32_t possible,
                           struct error *err)
{
    error_set(err, ENOSPC, "too few servers: %u cop%s asked for, and only %u can take one", copies,
              copies == 1 ? "y is" : "ies are", possible);
    EACH_PEER (peer, census) {
        if (!peer->is_listed || can_take_copy(peer))
            continue;
        if (!peer->link)
            error_set(err, ENOSPC, "%s; %.160s", err->text, peer->failure.text);
        else
            error_set(err, ENOSPC, "%s; %s %s", err->text, peer->address.text,
                      peer->is_witness                      ? "is only a witness"
                      : peer->members >= MAX_SERVER_MEMBERS ? "has its limit of 1000 volumes"
                                                            : "is full");
    }
    if (possible)
        return FAIL(err, ENOSPC, "%s; add a server to the pool, or give --copies %u", err->text,
                    possible);
    return FAIL(err, ENOSPC, "%s; add a server to the pool, or delete a volume", err->text);
}

int volume_fit_size(uint64_t *size, struct error *err)
{
    if (!*size || *size > MAX_VOLUME_SIZE)
        return FAIL(err, EINVAL, "a volume has from 4 KiB to %s",
                    size_format(MAX_VOLUME_SIZE).text);
    *size = round_up(*size, SUM_BLOCK);
    return 0;
}

int volume_check_copies(uint32_t copies, struct error *err)
{
    if (copies < 1 || copies > MAX_VOLUME_COPIES)
        return FAIL(err, EINVAL, "a volume has from 1 to %d copies", MAX_VOLUME_COPIES);
    return 0;
}
