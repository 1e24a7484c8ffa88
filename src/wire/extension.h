/* The messages of the protocol extension. docs/protocol.md is the specification. */
#ifndef JBOD_WIRE_EXTENSION_H
#define JBOD_WIRE_EXTENSION_H

#include "util/id.h"
#include "wire/dialect.h"

enum {
    EXT_REQUEST_SIZE = 32,
    EXT_REPLY_SIZE = 20,
    EXT_NAME_SIZE = 128,
    EXT_CLAIM_SIZE = ID_SIZE + EXT_NAME_SIZE,
    EXT_INFO_SIZE = 5 * ID_SIZE + 36 + EXT_NAME_SIZE,
    EXT_EXTENT_SIZE = 9,
    EXT_SUM_SIZE = 9,
    EXT_RANGE_SIZE = 16,
    EXT_SPACE_SIZE = 17,
    EXT_NOTE_SIZE = 128,
    EXT_MAX_MESSAGE = 512,
    EXT_MAX_TRANSFER = 1 << 20,
    EXT_MAX_ZERO = 1 << 30,
    EXT_MAX_LANES = 32,
    EXT_MAX_DISKS = 256,
    EXT_SLOW_US = 64,
    /* No server has a shorter lease, so a holder may trust its cache this long after a request. */
    EXT_CACHE_TRUST_MS = 1000,
};

enum ext_command {
    EXT_INFO = 1,
    EXT_CLAIM,
    EXT_JOIN,
    EXT_PING,
    EXT_MARK,
    EXT_PREPEND,
    EXT_STRIP,
    EXT_SPACE,
    EXT_READ_NOTE,
    EXT_WRITE_NOTE,
    EXT_OPEN, /* These three are for a pool server; see wire/pool.h and wire/layer.h. */
    EXT_POOL,
    EXT_LAYER,
    EXT_READ = 16,
    EXT_WRITE,
    EXT_ZERO,
    EXT_TRIM,
    EXT_FLUSH,
    EXT_EXTENT,
    EXT_CHECKSUM,
    EXT_SUMS,
    EXT_SPOIL,
    EXT_DOUBT,
};

enum {
    EXT_FLAG_FUA = 1,
    EXT_FLAG_BY_SIGNATURE = 2,
    EXT_FLAG_VERIFY = 4,
    EXT_FLAG_ADOPT = 8,
    /* Of a claim. */
    EXT_FLAG_READER = 16,
    EXT_FLAG_RETURNING = 32,
    EXT_FLAG_CACHES = 64,
    EXT_FLAG_TIMED = 128, /* Of a READ or WRITE: the reply is to say whether it was slow. */
    EXT_FLAG_BY_ALLOCATION = 256,
    EXT_FLAG_IN_DEMAND = 512, /* Of a SPACE: users are at work on this volume. */
};

enum {
    EXT_DURABLE = 1,
    EXT_READ_ONLY = 2,
    EXT_SPARSE = 4,
    EXT_FAST_ZERO = 8,
    EXT_MOUNTED = 16,
    EXT_FORGETS_WRITER = 32,
    EXT_REVISED = 64, /* It knows MARK, PREPEND, STRIP and the flags of a claim. */
    EXT_SUMMED = 128,
    EXT_GIVES_SUMS = 256, /* It knows SUMS, SPOIL and DOUBT. */
    EXT_TIMES = 512,      /* It knows EXT_FLAG_TIMED. */
    EXT_MODIFIED = 1024,  /* Its data was changed while no server ran. MARK accepts that. */
    EXT_UPKEEP = 2048,    /* It knows SPACE, READ_NOTE, WRITE_NOTE and EXT_FLAG_BY_ALLOCATION. */
    EXT_TELLS_ALLOCATION =
        4096,           /* Its disks have holes, so zeros that take space were put there. */
    EXT_LAYERED = 8192, /* It knows LAYER. */
};

struct ext_request {
    unsigned command, flags;
    uint64_t tag, offset, length;
};

struct ext_reply {
    int error; /* An errno value, or 0. A failure's payload is its message. */
    uint64_t tag;
    uint32_t length;
    /* It took over EXT_SLOW_US and 1 us for each KiB, so it presumably waited for a disk. */
    bool was_slow;
};

struct ext_claim {
    struct id client;
    char name[EXT_NAME_SIZE];
};

struct ext_info {
    struct id identity;    /* Of the disks. */
    struct id writer;      /* The client that changed them last. */
    struct id boot;        /* Of this server process. */
    struct id synced_boot; /* The last process that synced everything before it ended. */
    struct id host_boot;   /* Of the kernel whose page cache holds unsynced writes, if known. */
    uint64_t session;      /* Set in the reply to EXT_CLAIM. */
    uint64_t size, disk_size /* 0 if they differ */;
    uint32_t disks, flags;
    struct dialect dialect;
    char holder[EXT_NAME_SIZE];
    uint32_t grace_ms; /* For so long an earlier holder may still trust its cache. */
};

/* The room that a JBOD takes and has left. A figure that is not known is 0. */
struct jbod_space {
    bool knows_used, knows_free;
    uint64_t used_bytes; /* What its files occupy. */
    uint64_t free_bytes; /* What their filesystem has left; the least, if there are several. */
    /* A pool server has a call for the holder. That travels here since every heartbeat asks this.
     */
    bool has_call;
    bool is_in_demand; /* Likewise: users are at work on some volume of that server. */
};

void ext_request_encode(const struct ext_request *request, uint8_t out[EXT_REQUEST_SIZE]);
int ext_request_decode(const uint8_t in[EXT_REQUEST_SIZE], struct ext_request *request,
                       struct error *err);
/* Whether `length` bytes follow the header. */
bool ext_request_has_payload(const struct ext_request *request);

void ext_reply_encode(const struct ext_reply *reply, uint8_t out[EXT_REPLY_SIZE]);
int ext_reply_decode(const uint8_t in[EXT_REPLY_SIZE], struct ext_reply *reply, struct error *err);

void ext_claim_encode(const struct ext_claim *claim, uint8_t out[EXT_CLAIM_SIZE]);
void ext_claim_decode(const uint8_t in[EXT_CLAIM_SIZE], struct ext_claim *claim);

void ext_info_encode(const struct ext_info *info, uint8_t out[EXT_INFO_SIZE]);
int ext_info_decode(const uint8_t in[EXT_INFO_SIZE], struct ext_info *info, struct error *err);

void ext_space_encode(const struct jbod_space *space, uint8_t out[EXT_SPACE_SIZE]);
struct jbod_space ext_space_decode(const uint8_t in[EXT_SPACE_SIZE]);

/* A client's id is its name, which is random, and then a count. */
struct id ext_client_id(uint64_t name, uint64_t count);
uint64_t ext_client_name(const struct id *id);
uint64_t ext_client_count(const struct id *id);

void ext_extent_encode(uint64_t length, bool hole, uint8_t out[EXT_EXTENT_SIZE]);
int ext_extent_decode(const uint8_t in[EXT_EXTENT_SIZE], uint64_t asked, uint64_t *length,
                      bool *hole, struct error *err);

#endif
