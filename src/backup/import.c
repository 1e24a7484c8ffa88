/* Makes a volume from an image. It is a draft until all of that is durable.
 *
 * A pipe does not say how long it is, and a volume cannot shrink. So its draft starts as one block,
 * and grows to what has been read whenever a write needs that. */

#include "backup/origin.h"
#include "integrity/sum.h"
#include "util/parse.h"
#include "volume/channel.h"
#include "volume/draft.h"

#include <inttypes.h>

enum { MAX_SENDINGS = 3 };

struct import {
    struct origin origin;
    struct channel channel;
    pthread_mutex_t growing; /* Also keeps the census to one thread at a time. */
    _Atomic uint64_t stored;
    bool lacks_copy;
};

static int make_room(struct import *import, uint64_t end, struct error *err)
{
    const struct block *volume = import->channel.stack->device.top;
    if (end <= volume->size)
        return 0;
    pthread_mutex_lock(&import->growing);
    int rc =
        end <= volume->size ? 0 : volume_grow_draft(&import->channel, import->origin.size, err);
    pthread_mutex_unlock(&import->growing);
    return rc ? FAIL_WITHIN(err, "it must grow with %s", import->origin.name) : 0;
}

/* A write carries no checksum: its server takes the sums of what arrives. So this asks every copy
 * for those, and gives the offset of a block that is wrong, or else NO_OFFSET. */
static int find_damage(struct import *import, const struct run *span, const uint8_t *bytes,
                       uint64_t *damaged, struct error *err)
{
    struct block_sum sums[LARGEST_PIECE / SUM_BLOCK], *sum = sums;
    struct block_request request = {BLOCK_SUMS, .offset = span->offset, .length = span->length,
                                    .inspection.sums = sums};
    int rc = block_submit(import->channel.stack->storage, &request, err);
    *damaged = NO_OFFSET;
    for (uint64_t at = 0; !rc && at < span->length; at += SUM_BLOCK, sum++)
        if (sum->state == SUM_UNREADABLE || sum->value != sum_of(bytes + at, SUM_BLOCK))
            *damaged = span->offset + at;
    return rc;
}

/* Writes the blocks that are not zeros. `*span` then ends with the last of them. */
static int send_data(struct crew *crew, struct run *span, const uint8_t *bytes, uint64_t *sent,
                     struct error *err)
{
    struct import *import = crew->context;
    uint64_t length = span->length;
    *sent = span->length = 0;
    for (uint64_t done = 0; done < length;) {
        const uint8_t *rest = bytes + done;
        struct run run = leading_run(rest, span->offset + done, length - done);
        done += run.length;
        if (run.is_zero)
            continue;
        if ((!import->origin.image && crew_pace(crew, run.length, err)) ||
            make_room(import, run.offset + run.length, err) ||
            mdadm_device_write(&import->channel.stack->device, run.offset, run.length, rest, false,
                               err))
            return err->code;
        *sent += run.length;
        span->length = done;
    }
    return 0;
}

static int store(struct crew *crew, struct run span, const uint8_t *bytes, struct error *err)
{
    struct import *import = crew->context;
    uint64_t sent, damaged = NO_OFFSET;
    for (unsigned sendings = 0; sendings < MAX_SENDINGS; sendings++) {
        if (send_data(crew, &span, bytes, &sent, err) ||
            (sent && find_damage(import, &span, bytes, &damaged, err)))
            return err->code;
        if (damaged == NO_OFFSET) {
            import->stored += sent;
            return 0;
        }
    }
    return FAIL(err, EBADMSG,
                "the block at offset %" PRIu64 " keeps arriving with another checksum; check the "
                "network and the servers' memory",
                damaged);
}

static int import_piece(struct crew *crew, uint8_t *buffer, struct error *err)
{
    struct run piece;
    if (origin_take(&((struct import *)crew->context)->origin, crew, buffer, &piece, err))
        return err->code;
    if (!piece.length)
        return CREW_FINISHED;
    int rc = piece.is_zero ? 0 : store(crew, piece, buffer, err);
    crew->done += piece.length;
    return rc;
}

static int fill(struct import *import, const struct import_order *order, struct error *err)
{
    struct channel *channel = &import->channel;
    struct origin *origin = &import->origin;
    struct crew crew = {
        channel->census,       "importing",
        order->name,           .total = origin->image ? round_up(origin->size, VOLUME_BLOCK) : 0,
        .limit = order->limit, .buffer_size = origin->piece_size,
        .step = import_piece,  .context = import};
    _Atomic uint64_t losses_seen = 0;
    if (channel_hold(channel, err) || crew_run(&crew, err) || make_room(import, origin->size, err))
        return err->code;
    return mdadm_device_flush(&channel->stack->device, &losses_seen, err);
}

static int create(struct import *import, const struct import_order *order, struct error *err)
{
    struct channel *channel = &import->channel;
    struct census *census = channel->census;
    struct volume_order shape = {order->name, import->origin.size, .copies = order->copies};
    if (volume_draft(census, &shape, &channel->volume, err))
        return err->code;
    int rc = fill(import, order, err);
    import->lacks_copy = !rc && !mirror_has_all_copies(array_volume_mirror(channel->stack->array));
    channel_close(channel);
    if (rc || (rc = census_check_stopping(census, err))) {
        volume_abandon(census, channel->volume);
        return rc;
    }
    return volume_publish(census, channel->volume, err);
}

static void announce(const struct import *import, const struct import_order *order)
{
    log_sink note = import->channel.census->observer.note;
    uint64_t size = import->origin.size;
    log_line(note, "imported %s as %s: %s of data", import->origin.name, order->name,
             size_format(import->stored).text);
    if (size % VOLUME_BLOCK)
        log_line(note, "Its %" PRIu64 " bytes are rounded up to %" PRIu64 ", with zeros.", size,
                 round_up(size, VOLUME_BLOCK));
    if (import->lacks_copy)
        log_line(import->channel.census->observer.warn,
                 "a copy of %s has failed meanwhile; 'jbodctl pool repair' brings it up to date",
                 order->name);
}

int volume_import(struct census *census, const struct import_order *order, struct error *err)
{
    struct import import = {.channel = {.census = census, .is_filling = true}};
    pthread_mutex_init(&import.growing, NULL);
    int rc = origin_open(census, order, &import.origin, err);
    if (!rc)
        rc = create(&import, order, err);
    if (!rc)
        announce(&import, order);
    origin_close(&import.origin);
    return rc ? FAIL_WITHIN(err, "cannot import %s", order->name) : 0;
}
