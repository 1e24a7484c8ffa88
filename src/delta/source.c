#include "delta/source.h"

#include "block/sums_codec.h"
#include "delta/port.h"
#include "integrity/sum.h"
#include "util/bytes.h"
#include "util/thread.h"

#include <stdlib.h>

enum { RETRY_MS = 50, ASK_ANOTHER = -1 };

/* Asks each port in turn until `ask` succeeds. That may give ASK_ANOTHER for half an answer, which
 * stands if no port is out of reach. The error of one that is has precedence. */
static int ask_ports(struct source *source, int (*ask)(struct port *, void *, struct error *),
                     void *context, struct error *err)
{
    for (int64_t deadline = now_ms() + source->reconnect_ms;; sleep_ms(RETRY_MS)) {
        bool has_answer = false, may_return = false;
        unsigned turn = source->turn++;
        error_set(err, ENOTCONN, "no copy is in service");
        for (size_t i = 0; i < source->count; i++) {
            struct error failure;
            int rc = ask(source->ports[(turn + i) % source->count], context, &failure);
            if (!rc)
                return 0;
            has_answer |= rc == ASK_ANOTHER;
            if (rc != ASK_ANOTHER && !may_return)
                *err = failure;
            may_return |= rc == ENOTCONN;
        }
        if (has_answer)
            return 0;
        if (!may_return || now_ms() >= deadline || (source->stopping && *source->stopping))
            return error_nonzero(err->code);
    }
}

struct listing {
    struct layer_request request;
    struct changes *changes;
    uint8_t reply[8 + 4 + MAX_RUNS * RUN_SIZE];
};

static int list_on(struct port *port, void *context, struct error *err)
{
    struct listing *listing = context;
    struct changes *changes = listing->changes;
    uint8_t message[LAYER_START_SIZE];
    size_t size = sizeof listing->reply;
    if (port_call(port, listing->request, message, 0, listing->reply, &size, err))
        return err->code;
    const uint8_t *at = listing->reply, *end = at + size;
    changes->reached = size < 8 ? 0 : get_number(&at, 8);
    if (changes->reached <= listing->request.offset || changes->reached > listing->request.end ||
        changes->reached % SUM_BLOCK ||
        runs_decode(&at, end, MAX_RUNS, changes->runs, &changes->count, err))
        return FAIL(err, EPROTO, "a server's list of changes is impossible");
    const struct run *last = changes->runs + changes->count - !!changes->count;
    if (changes->count && (changes->runs->offset < listing->request.offset ||
                           last->offset + last->length > changes->reached))
        return FAIL(err, EPROTO, "a server's list of changes is for another range");
    return 0;
}

int source_list_changes(struct source *source, const struct id *since, uint64_t offset,
                        uint64_t end, struct changes *changes, struct error *err)
{
    assert(offset < end);
    struct listing *listing = malloc(sizeof *listing);
    if (!listing)
        return FAIL_MEMORY(err);
    listing->request = (struct layer_request){LAYER_CHANGES, source->flags, .layer = source->layer,
                                              .offset = offset, .end = end};
    if (since)
        listing->request.other = *since;
    listing->changes = changes;
    int rc = ask_ports(source, list_on, listing, err);
    free(listing);
    return rc;
}

struct fetching {
    struct layer_request request;
    size_t blocks, body_size;
    struct block_sum *sums;
    uint8_t *data, *reply;
    bool has_answer;
    uint8_t message[LAYER_START_SIZE + 4 + BATCH_RUNS * RUN_SIZE];
};

/* Takes the blocks that no earlier copy could supply. */
static int fetch_from(struct port *port, void *context, struct error *err)
{
    struct fetching *fetching = context;
    struct block_sum sums[BATCH_BLOCKS];
    size_t sums_size = fetching->blocks * EXT_SUM_SIZE;
    size_t expected = sums_size + (fetching->data ? fetching->blocks * SUM_BLOCK : 0),
           size = expected;
    if (port_call(port, fetching->request, fetching->message, fetching->body_size, fetching->reply,
                  &size, err))
        return err->code;
    if (size != expected)
        return FAIL(err, EPROTO, "a server sent %zu bytes of blocks, not %zu", size, expected);
    memcpy(sums, fetching->reply, sums_size);
    if (sums_decode(sums, fetching->blocks, err))
        return err->code;
    bool is_whole = true;
    for (size_t i = 0; i < fetching->blocks; i++) {
        const uint8_t *bytes = fetching->reply + sums_size + i * SUM_BLOCK;
        if (fetching->has_answer && fetching->sums[i].state != SUM_UNREADABLE)
            continue;
        if (fetching->data && sum_of(bytes, SUM_BLOCK) != sums[i].value)
            sums[i].state = SUM_UNREADABLE;
        if (fetching->data)
            memcpy(fetching->data + i * SUM_BLOCK, bytes, SUM_BLOCK);
        fetching->sums[i] = sums[i];
        is_whole &= sums[i].state != SUM_UNREADABLE;
    }
    fetching->has_answer = true;
    return is_whole ? 0 : ASK_ANOTHER;
}

int source_fetch(struct source *source, const struct run *runs, size_t count,
                 struct block_sum *sums, void *data, struct error *err)
{
    struct fetching fetching = {
        {LAYER_FETCH, source->flags | (data ? LAYER_WITH_DATA : 0), .layer = source->layer},
        .blocks = (size_t)runs_count_blocks(runs, count),
        .sums = sums,
        .data = data};
    assert(count <= BATCH_RUNS && fetching.blocks <= BATCH_BLOCKS);
    if (!fetching.blocks)
        return 0;
    uint8_t *body = fetching.message + LAYER_START_SIZE, *at = body;
    runs_encode(runs, count, &at);
    fetching.body_size = (size_t)(at - body);
    if (!(fetching.reply = malloc(fetching.blocks * (EXT_SUM_SIZE + (data ? SUM_BLOCK : 0)))))
        return FAIL_MEMORY(err);
    int rc = ask_ports(source, fetch_from, &fetching, err);
    free(fetching.reply);
    return rc;
}

int source_read(struct source *source, const struct run *runs, size_t count, void *data,
                struct error *err)
{
    struct block_sum sums[BATCH_BLOCKS] = {0}, *sum = sums;
    if (source_fetch(source, runs, count, sums, data, err))
        return err->code;
    for (const struct run *run = runs; run < runs + count; run++)
        for (uint64_t at = 0; !run->is_zero && at < run->length; at += SUM_BLOCK)
            if (sum++->state == SUM_UNREADABLE)
                return FAIL(err, EBADMSG, "no copy can supply the block at offset %ju",
                            (uintmax_t)(run->offset + at));
    return 0;
}

/* Any block may turn out to be zeros and split its run, so room is left for that. */
size_t changes_take_batch(struct changes *changes, size_t *next, bool keeps_zeros,
                          struct run batch[BATCH_RUNS])
{
    size_t count = 0;
    for (uint64_t room = (uint64_t)BATCH_BLOCKS * SUM_BLOCK;
         room && *next < changes->count && count < BATCH_RUNS - BATCH_BLOCKS;) {
        struct run *rest = &changes->runs[*next], run = *rest;
        run.is_zero &= keeps_zeros;
        if (!run.is_zero)
            room -= run.length = min_u64(run.length, room);
        batch[count++] = run;
        rest->offset += run.length;
        rest->length -= run.length;
        *next += !rest->length;
    }
    return count;
}
