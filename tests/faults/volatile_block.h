/* A block in memory with a write cache, from which a power cut keeps any sectors it likes. */
#ifndef JBOD_TESTS_VOLATILE_BLOCK_H
#define JBOD_TESTS_VOLATILE_BLOCK_H

#include "block/block.h"

#include <pthread.h>

/* Shared by the blocks of one machine. */
struct power {
    pthread_mutex_t lock;
    int64_t fuse;  /* The power fails once this many changes and flushes have begun; -1 is never. */
    unsigned odds; /* Of 4, that a sector is written out without being asked. */
    unsigned seed, syncs;
    bool is_off; /* Requests still succeed, but nothing more becomes durable. */
};

struct volatile_block {
    struct block block;
    struct power *power;
    uint64_t capacity;
    uint8_t *bytes, *durable; /* Sectors of zeros count as holes. */
    uint64_t bad_sector;      /* One more than an offset that fails reads until it is written. */
    uint64_t writable_end;    /* A change that starts at or past it fails. */
    bool is_dead, fails_flushes;
};

void volatile_block_init(struct volatile_block *block, struct power *power, uint64_t size,
                         uint64_t capacity);
void volatile_block_drop_cache(struct volatile_block *block);

#endif
