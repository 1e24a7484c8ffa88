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

#include "block/inspection.h"
#include "block/schedule.h"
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
    BLOCK_EXTENT,   /* Whether the start of the range is a hole. */
    BLOCK_CHECKSUM, /* One hash of the range. Remote JBODs only; see block/checksum.h. */
    /* These three take whole sum blocks, and are for a store or a remote with BLOCK_GIVES_SUMS. */
    BLOCK_SUMS,  /* The sum of each. A damaged block is no failure. */
    BLOCK_SPOIL, /* A change: reads fail with EBADMSG until it is rewritten. Needs BLOCK_SUMMED. */
    BLOCK_DOUBT, /* The first part that a crash left unverified. */
};

struct block_request {
    enum block_op op;
    bool fua;      /* The change is durable when it returns. */
    bool internal; /* Lost writes fail one flush, and this one does not count as it. */
    uint64_t offset, length;
    void *data; /* The bytes of a read or a write. */
    struct block_inspection inspection;
    struct block_schedule schedule;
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
    BLOCK_SUMMED = 64,            /* It keeps sums at rest, and verifies every read. */
    BLOCK_TELLS_ALLOCATION = 128, /* It knows `by_allocation`. */
    BLOCK_ALL_TRAITS = 255,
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
