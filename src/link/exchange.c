#include "link/exchange.h"

#include "block/sums_codec.h"
#include "util/numbers.h"

/* So few that the small messages, requests to read or replies to writes, never fill a socket. */
enum { MAX_PARTS_AHEAD = 16 };

static const enum ext_command COMMANDS[] = {
    [BLOCK_READ] = EXT_READ,         [BLOCK_WRITE] = EXT_WRITE, [BLOCK_ZERO] = EXT_ZERO,
    [BLOCK_TRIM] = EXT_TRIM,         [BLOCK_FLUSH] = EXT_FLUSH, [BLOCK_EXTENT] = EXT_EXTENT,
    [BLOCK_CHECKSUM] = EXT_CHECKSUM, [BLOCK_SUMS] = EXT_SUMS,   [BLOCK_SPOIL] = EXT_SPOIL,
    [BLOCK_DOUBT] = EXT_DOUBT};

static bool has_command(enum block_op op)
{
    return (size_t)op < COUNT_OF(COMMANDS) && COMMANDS[op];
}

/* ESTALE from the server ends the session; whether the data is the same is a later question. */
int exchange_conclude(struct link *link, int rc, int refusal, struct error *err)
{
    if (rc || refusal == ESTALE)
        return link_break(link, err);
    return refusal ? FAIL_WITHIN(err, "%s", link->target->address.text) : 0;
}

/* Under a claim the heartbeats judge the server, so a slow disk is worth waiting for. */
void exchange_arm(struct link *link, struct lane *lane, const struct block_schedule *schedule)
{
    const atomic_bool *dispensable = schedule->dispensable;
    static const atomic_bool NEVER = false;
    if (link->info.session)
        link_arm_claimed(link, lane->stream, dispensable ? dispensable : &NEVER);
    else
        link_arm(link, lane->stream, NULL);
    if (schedule->is_hurried)
        lane->stream->cancel = &link->is_stalled;
}

/* A change must never be abandoned: it could still be carried out after a later one. */
static int conclude_request(struct link *link, struct lane *lane,
                            const struct block_request *request, int rc, int refusal,
                            struct error *err)
{
    if (rc != ECANCELED || !request->schedule.is_hurried)
        return exchange_conclude(link, rc, refusal, err);
    assert(request->op == BLOCK_READ || request->op == BLOCK_EXTENT);
    lane->is_abandoned = true;
    return link_fail_as_stalled(link, err);
}

int exchange_send(struct link *link, struct lane *lane, const struct block_request *request,
                  unsigned how, struct error *err)
{
    assert(has_command(request->op));
    /* A server that does not know the flag would refuse it, so it is asked for a plain extent. */
    bool by_allocation = request->inspection.by_allocation && link->info.flags & EXT_UPKEEP;
    struct ext_request message = {
        .command = COMMANDS[request->op],
        .flags = (request->fua ? EXT_FLAG_FUA : 0) |
                 (request->inspection.by_signature ? EXT_FLAG_BY_SIGNATURE : 0) |
                 (request->inspection.verify ? EXT_FLAG_VERIFY : 0) |
                 (request->inspection.adopt ? EXT_FLAG_ADOPT : 0) |
                 (by_allocation ? EXT_FLAG_BY_ALLOCATION : 0) |
                 (how & EXCHANGE_TIMED ? EXT_FLAG_TIMED : 0),
        .offset = request->offset,
        .length = request->length};
    int rc = lane_send(lane, &message, request->data, how & EXCHANGE_MORE, err);
    return conclude_request(link, lane, request, rc, 0, err);
}

int exchange_receive(struct link *link, struct lane *lane, const struct block_request *request,
                     struct error *err)
{
    int rc, refusal = 0;
    if (request->op == BLOCK_EXTENT) {
        uint8_t bytes[EXT_EXTENT_SIZE];
        struct block_extent *extent = request->inspection.extent;
        rc = lane_receive(lane, bytes, sizeof bytes, &refusal, err);
        if (!rc && !refusal)
            rc = ext_extent_decode(bytes, request->length, &extent->length, &extent->hole, err);
    } else if (request->op == BLOCK_DOUBT) {
        uint8_t bytes[EXT_RANGE_SIZE];
        rc = lane_receive(lane, bytes, sizeof bytes, &refusal, err);
        if (!rc && !refusal)
            rc = doubt_decode(bytes, request, err);
    } else if (request->op == BLOCK_SUMS) {
        size_t count = divide_up(request->length, SUM_BLOCK);
        rc = lane_receive(lane, request->inspection.sums, count * EXT_SUM_SIZE, &refusal, err);
        if (!rc && !refusal)
            rc = sums_decode(request->inspection.sums, count, err);
    } else if (request->op == BLOCK_CHECKSUM) {
        rc = lane_receive(lane, request->inspection.checksum, ID_SIZE, &refusal, err);
    } else {
        size_t size = request->op == BLOCK_READ ? request->length : 0;
        rc = lane_receive(lane, request->data, size, &refusal, err);
    }
    return conclude_request(link, lane, request, rc, refusal, err);
}

static uint64_t longest_request(struct block *block, enum block_op op)
{
    if (op == BLOCK_ZERO || op == BLOCK_TRIM)
        return block_has(block, BLOCK_FAST_ZERO) ? EXT_MAX_ZERO : 32 * MIB;
    return op == BLOCK_EXTENT || op == BLOCK_DOUBT || op == BLOCK_SUMS ? UINT64_MAX
                                                                       : EXT_MAX_TRANSFER;
}

static struct block_request part_at(const struct block_request *whole, uint64_t done, uint64_t step)
{
    return block_request_part(whole, done, min_u64(step, whole->length - done));
}

/* Sends every part before it reads a reply, so that they share one round trip. */
static int exchange_parts(struct link *link, struct lane *lane, const struct block_request *request,
                          uint64_t step, struct error *err)
{
    uint64_t count = request->length > step ? divide_up(request->length, step) : 1;
    for (uint64_t i = 0; i < count; i++) {
        struct block_request part = part_at(request, i * step, step);
        exchange_arm(link, lane, &request->schedule);
        int rc = exchange_send(link, lane, &part, i + 1 < count ? EXCHANGE_MORE : 0, err);
        if (rc)
            return rc;
    }
    if (request->schedule.meanwhile)
        request->schedule.meanwhile(request->schedule.context);
    int rc = 0;
    for (uint64_t i = 0; i < count && !(rc && (link->broken || lane->is_abandoned)); i++) {
        struct block_request part = part_at(request, i * step, step);
        struct error later;
        exchange_arm(link, lane, &request->schedule);
        int outcome = exchange_receive(link, lane, &part, rc ? &later : err);
        rc = rc ? rc : outcome;
    }
    return rc;
}

int exchange_whole(struct link *link, struct lane *lane, const struct block_request *request,
                   struct error *err)
{
    if (!has_command(request->op))
        return FAIL(err, ENOTSUP, "the protocol has no command for operation %d", (int)request->op);
    bool moves_data = request->op == BLOCK_READ || request->op == BLOCK_WRITE;
    uint64_t step = longest_request(&link->block, request->op);
    uint64_t stride = moves_data ? MAX_PARTS_AHEAD * step : step, done = 0;
    int rc;
    do {
        struct block_request parts = part_at(request, done, stride);
        rc = exchange_parts(link, lane, &parts, step, err);
        done += parts.length;
    } while (!rc && done < request->length);
    return rc;
}
