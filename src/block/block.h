/* The one storage interface. Disks, remote JBODs, mirrors, stripes and the cache all offer it.
 *
 * Any thread may submit at any time, at any alignment. A request has a positive length and lies
 * within the size; the outermost layer checks that. A failed change leaves its range undefined.
 *
 * Besides a disk's own errors there are three about reaching it: ENOTCONN (unreachable for now),
 * ESTALE (reachable, but no longer the same data) and EPROTO (a reply broke the protocol).
 * EBADMSG means that the stored bytes are damaged or lost; writing whole sum blocks cures it.
 * EREMOTEIO means that acknowledged changes were lost before a flush covered them. */
#ifndef JBOD_BLOCK_BLOCK_H
#define JBOD_BLOCK_BLOCK_H

#include "util/error.h"

#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>

enum block_op {
    BLOCK_READ,
    BLOCK_WRITE,
    BLOCK_ZERO,     /* Zeros that keep their space. */
    BLOCK_TRIM,     /* Zeros that give their space back where they can. */
    BLOCK_FLUSH,    /* Makes every change that has returned durable. It has no range. */
    BLOCK_EXTENT,   /* `data` is a block_extent, for the start of the range. */
    BLOCK_CHECKSUM, /* `data` is a struct id. Remote JBODs only; see block/checksum.h. */
    /* These three take whole sum blocks, and are for a store or a remote with BLOCK_GIVES_SUMS. */
    BLOCK_SUMS,  /* `data` is a block_sum for each. A damaged block is no failure. */
    BLOCK_SPOIL, /* A change: reads fail with EBADMSG until it is rewritten. Needs BLOCK_SUMMED. */
    BLOCK_DOUBT, /* `data` is a block_range: the first part that a crash left unverified. */
};

enum { SUM_BLOCK = 4096, MAX_SUMS = 4096 /* In one request. */ };

enum sum_state {
    SUM_RECORDED,   /* It was kept at rest, and a read returns only bytes that have it. */
    SUM_COMPUTED,   /* From bytes that nothing vouches for. */
    SUM_UNREADABLE, /* Damaged, lost or on a bad sector. The value is as recorded, or 0. */
};

struct block_sum {
    uint64_t value; /* XXH3-64 of the block's bytes, with seed 0; a hole's too. */
    enum sum_state state;
};

struct block_range {
    uint64_t offset, length; /* The length is 0 if there is none. */
};

struct block_extent {
    uint64_t length; /* From 1 to the request's length. */
    bool hole;       /* Reads as zeros and takes no space. */
};

struct block_request {
    enum block_op op;
    bool fua;          /* The change is durable when it returns. */
    bool by_signature; /* Chooses the kind of checksum. */
    bool internal;     /* Lost writes fail one flush, and this one does not count as it. */
    bool verify;       /* BLOCK_SUMS reads every block, in place of trusting what is recorded. */
    bool adopt; /* It records the sums that it had to compute, which ends their doubt. So does
                 * BLOCK_EXTENT for the hole that it reports, given BLOCK_SUMMED. */
    uint64_t offset, length;
    void *data;
    /* Optional. Once it is true another copy can do instead, so a silent disk gets one timeout. */
    const atomic_bool *dispensable;
    /* Optional work for the caller's thread while a reply is on its way. It may be called any
     * number of times, or never, and may submit to other blocks. */
    void (*meanwhile)(void *context);
    void *context;
};

static const struct block_request INTERNAL_FLUSH = {.op = BLOCK_FLUSH, .internal = true};

/* A combination of blocks has the traits that they all have. */
enum {
    BLOCK_LIVE = 1, /* Known to hold what was last read or written, so copies of it are valid. */
    BLOCK_WRITABLE = 2,
    BLOCK_SPARSE = 4,    /* Trimming frees space. */
    BLOCK_FAST_ZERO = 8, /* Zeroing is much faster than writing. */
    BLOCK_BYTEWISE = 16, /* An unaligned write needs no read: it is not a classic JBOD. */
    BLOCK_GIVES_SUMS = 32,
    BLOCK_SUMMED = 64, /* It keeps sums at rest, and verifies every read. */
    BLOCK_ALL_TRAITS = 127,
};

struct block;

struct block_ops {
    int (*submit)(struct block *block, const struct block_request *request, struct error *err);
    /* Never waits for I/O. */
    unsigned (*traits)(struct block *block);
    /* Does not flush, and leaves the blocks beneath to whoever opened them. */
    void (*close)(struct block *block);
    /* For a block that others can reach: the boot_clock_ms() before which none can change it. */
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

static inline int64_t block_trusted_until(struct block *block)
{
    return block->ops->trusted_until ? block->ops->trusted_until(block) : INT64_MAX;
}

static inline int block_submit(struct block *block, const struct block_request *request,
                               struct error *err)
{
    return block->ops->submit(block, request, err);
}

static inline bool block_has(struct block *block, unsigned traits)
{
    return (block->ops->traits(block) & traits) == traits;
}

static inline void block_close(struct block *block)
{
    if (block)
        block->ops->close(block);
}

static inline int block_do(struct block *block, enum block_op op, uint64_t offset, uint64_t length,
                           void *data, struct error *err)
{
    struct block_request request = {.op = op, .offset = offset, .length = length, .data = data};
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
    *(struct block_extent *)request->data = (struct block_extent){.length = request->length};
    return 0;
}

#endif
