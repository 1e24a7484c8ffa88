/* The one storage interface. A disk, a remote JBOD, a mirror, a stripe and the cache are each a
 * struct block, so any of them can be stacked on any other.
 *
 * The contract:
 *
 *  - Any thread may submit at any time, at any alignment.
 *  - Except for a flush, a request has a positive length and lies within the block's size. The
 *    layer that takes requests from outside checks that, and those beneath assert it. Only a
 *    remote or a link may be asked for more: its server knows the size, and refuses if need be.
 *  - A change that has returned is seen by later reads. It is durable only once a later flush
 *    has succeeded, or if it had `fua`.
 *  - After a failed change, its range may hold old bytes, new bytes or a mixture.
 *
 * A request returns 0 or an errno value. Besides a disk's own errors, these have a fixed
 * meaning:
 *
 *     ENOTCONN    The storage is unreachable for now. Trying again may help.
 *     ESTALE      The storage is reachable, but no longer holds the same data.
 *     EPROTO      A server's reply broke the protocol.
 *     EBADMSG     The stored bytes are damaged or lost. Writing whole sum blocks cures that.
 *     EREMOTEIO   A lost write: an acknowledged change may have vanished before its flush.
 *     ENOTSUP     This block does not offer the operation. */
#ifndef JBOD_BLOCK_BLOCK_H
#define JBOD_BLOCK_BLOCK_H

#include "block/inspection.h"
#include "block/schedule.h"
#include "util/error.h"
#include "util/numbers.h"

#include <assert.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>

enum block_op {
    BLOCK_READ,
    BLOCK_WRITE,
    BLOCK_ZERO,     /* Zeros that keep their space. */
    BLOCK_TRIM,     /* Zeros that give their space back where they can. */
    BLOCK_FLUSH,    /* Makes every change that has returned durable. It has no range. */
    BLOCK_EXTENT,   /* Asks whether the range starts with a hole or with data, and how much. */
    BLOCK_CHECKSUM, /* Asks for one hash of the range. Remote JBODs only; see checksum.h. */
    /* These three take whole sum blocks, and are for a store or a remote with BLOCK_GIVES_SUMS. */
    BLOCK_SUMS,  /* Asks for each block's sum. A damaged block is an answer, not a failure. */
    BLOCK_SPOIL, /* Makes reads fail with EBADMSG until a rewrite. Needs BLOCK_SUMMED. */
    BLOCK_DOUBT, /* Asks for the first part of the range that a crash left unverified. */
};

struct block_request {
    enum block_op op;
    bool fua; /* The change is durable when it returns. */
    /* After writes are lost, the user's next flush must fail. A flush that we start ourselves
     * must not use up that error, so it sets this: it fails too, but the loss remains to be
     * reported. */
    bool internal;
    /* A hint for a write: its range starts in space that an earlier write has taken. */
    bool has_space;
    uint64_t offset, length;
    void *data; /* The bytes of a read or a write. */
    struct block_inspection inspection;
    struct block_schedule schedule;
};

static const struct block_request INTERNAL_FLUSH = {.op = BLOCK_FLUSH, .internal = true};

/* Traits: what a block can do at this moment. A block that is made of others has the traits that
 * they all have. */
enum {
    BLOCK_LIVE =
        1, /* It is known to hold what was last read or written, so a cache of it is valid. */
    BLOCK_WRITABLE = 2,
    BLOCK_SPARSE = 4,             /* Trimming frees space. */
    BLOCK_FAST_ZERO = 8,          /* Zeroing is much faster than writing. */
    BLOCK_BYTEWISE = 16,          /* An unaligned write needs no read: it is not a classic JBOD. */
    BLOCK_GIVES_SUMS = 32,        /* It answers BLOCK_SUMS. */
    BLOCK_SUMMED = 64,            /* It stores sums, and verifies every read against them. */
    BLOCK_TELLS_ALLOCATION = 128, /* It answers BLOCK_EXTENT with `by_allocation`. */
    BLOCK_ANSWERS = 256, /* It is LIVE, or would be once a flush has reported what it lost. */
    BLOCK_ALL_TRAITS = 511,
};

struct block;

struct block_ops {
    /* Carries out a request, and fails with block_refuse for an operation that it does not know. */
    int (*submit)(struct block *block, const struct block_request *request, struct error *err);
    /* Gives the BLOCK_ traits, and never waits for I/O. A block that leaves this out has none. */
    unsigned (*traits)(struct block *block);
    /* Frees the block. It does not flush, and leaves the blocks beneath to whoever opened them.
     * A block that has nothing to free may leave this out. */
    void (*close)(struct block *block);
    /* A cache would serve old data if another client took the storage over and changed it. This
     * gives the boot_clock_ms() before which that cannot happen: the end of the trust period.
     * A block that leaves this out is never trusted, so a cache reads it again every time. One that
     * no other client can reach names block_always_trusted. */
    int64_t (*trusted_until)(struct block *block);
};

struct block {
    const struct block_ops *ops;
    _Atomic uint64_t size; /* Whoever opened the block may raise it, if its layer allows. */
};

static inline bool block_op_changes(enum block_op op)
{
    return op == BLOCK_WRITE || op == BLOCK_ZERO || op == BLOCK_TRIM || op == BLOCK_SPOIL;
}

static inline bool block_is_unreachable(int rc)
{
    return rc == ENOTCONN || rc == ESTALE;
}

/* The disk answers, and cannot supply these bytes. */
static inline bool block_is_unreadable(int rc)
{
    return rc == EBADMSG || rc == EIO;
}

/* `layer` is a name such as "a mirror". */
static inline int block_refuse(const char *layer, const struct block_request *request,
                               struct error *err)
{
    return FAIL(err, ENOTSUP, "%s does not offer operation %d", layer, (int)request->op);
}

static inline int64_t block_always_trusted(struct block *block)
{
    (void)block;
    return INT64_MAX;
}

static inline int64_t block_trusted_until(struct block *block)
{
    return block->ops->trusted_until ? block->ops->trusted_until(block) : 0;
}

/* For the layers that know their own size to assert. */
static inline bool block_contains(const struct block *block, const struct block_request *request)
{
    return request->op == BLOCK_FLUSH || range_fits(request->offset, request->length, block->size);
}

static inline int block_submit(struct block *block, const struct block_request *request,
                               struct error *err)
{
    assert(request->length > 0 || request->op == BLOCK_FLUSH);
    assert(request->data || (request->op != BLOCK_READ && request->op != BLOCK_WRITE));
    return block->ops->submit(block, request, err);
}

static inline unsigned block_traits(struct block *block)
{
    return block->ops->traits ? block->ops->traits(block) : 0;
}

static inline bool block_has(struct block *block, unsigned traits)
{
    return (block_traits(block) & traits) == traits;
}

static inline void block_close(struct block *block)
{
    if (block && block->ops->close)
        block->ops->close(block);
}

static inline int block_do(struct block *block, enum block_op op, uint64_t offset, uint64_t length,
                           void *data, struct error *err)
{
    struct block_request request = {.op = op, .offset = offset, .length = length, .data = data};
    return block_submit(block, &request, err);
}

static inline int block_find_extent(struct block *block, uint64_t offset, uint64_t length,
                                    struct block_extent *extent, struct error *err)
{
    struct block_request request = {
        .op = BLOCK_EXTENT, .offset = offset, .length = length, .inspection.extent = extent};
    return block_submit(block, &request, err);
}

static inline int block_find_doubt(struct block *block, uint64_t offset, uint64_t length,
                                   struct block_range *doubt, struct error *err)
{
    struct block_request request = {
        .op = BLOCK_DOUBT, .offset = offset, .length = length, .inspection.doubt = doubt};
    return block_submit(block, &request, err);
}

static inline int block_flush(struct block *block, struct error *err)
{
    return block_do(block, BLOCK_FLUSH, 0, 0, NULL, err);
}

/* The part of a request that starts `skip` bytes in. */
static inline struct block_request block_request_part(const struct block_request *whole,
                                                      uint64_t skip, uint64_t length)
{
    assert(range_fits(skip, length, whole->length));
    struct block_request part = *whole;
    part.offset += skip;
    part.length = length;
    if (whole->op == BLOCK_READ || whole->op == BLOCK_WRITE)
        part.data = (uint8_t *)whole->data + skip;
    return part;
}

/* Answers BLOCK_EXTENT for a block that knows of no holes. */
static inline int block_report_data(const struct block_request *request)
{
    *request->inspection.extent = (struct block_extent){.length = request->length};
    return 0;
}

#endif
