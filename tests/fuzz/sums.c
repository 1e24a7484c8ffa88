/* A table of sums. The input is a flag and a list of edits to a sound table. Unless the flag has
 * the summary sealed again, no edit may make a read return wrong bytes. */
#include "../faults/volatile_block.h"
#include "fuzz.h"
#include "integrity/summary.h"
#include "util/seal.h"

enum { BLOCKS = PAGE_BLOCKS + 8, SIZE = BLOCKS * SUM_BLOCK - 100, LOST = 60, EDIT_SIZE = 4 };

static uint8_t model[SIZE], found[SIZE];

static void must(int rc)
{
    if (rc)
        abort();
}

static void prepare(const struct integrity_options *options)
{
    struct error err;
    struct block *layer;
    for (size_t at = 0; at < SIZE - 5 * SUM_BLOCK; at += 3 * (size_t)SUM_BLOCK)
        model[at] = (uint8_t)(at / SUM_BLOCK + 1);
    must(integrity_format(options->table, SIZE, true, &err));
    must(integrity_open(options, &layer, &err));
    must(block_do(layer, BLOCK_WRITE, 0, SIZE, model, &err));
    must(block_do(layer, BLOCK_SPOIL, (uint64_t)LOST * SUM_BLOCK, SUM_BLOCK, NULL, &err));
    must(block_flush(layer, &err));
    must(integrity_settle(layer, &err));
    block_close(layer);
}

static void exercise(struct block *layer, bool forged)
{
    struct error err;
    struct block_sum sums[BLOCKS];
    struct block_range doubt;
    struct block_extent extent;
    accepted(block_find_doubt(layer, 0, SIZE, &doubt, &err), &err);
    for (uint64_t at = 0; at < SIZE; at += SUM_BLOCK) {
        uint64_t size = min_u64(SUM_BLOCK, SIZE - at);
        if (accepted(block_do(layer, BLOCK_READ, at, size, found, &err), &err) && !forged)
            assert(at / SUM_BLOCK != LOST && !memcmp(found, model + at, size));
    }
    if (accepted(block_find_extent(layer, SIZE - MIB / 16, MIB / 16, &extent, &err), &err))
        assert(extent.length && extent.length <= MIB / 16);
    struct block_request adopt = {
        .op = BLOCK_SUMS, .inspection.adopt = true, .length = SIZE, .inspection.sums = sums};
    accepted(block_submit(layer, &adopt, &err), &err);
    must(block_do(layer, BLOCK_WRITE, 0, SIZE, model, &err));
    must(block_do(layer, BLOCK_READ, 0, SIZE, found, &err));
    assert(!memcmp(found, model, SIZE));
}

static void run_sums(const uint8_t *input, size_t size)
{
    if (!size)
        return;
    struct power power = {PTHREAD_MUTEX_INITIALIZER, .fuse = -1};
    struct volatile_block data, table;
    uint64_t table_size = integrity_table_size(SIZE);
    volatile_block_init(&data, &power, SIZE, SIZE);
    volatile_block_init(&table, &power, table_size, table_size);
    struct integrity_options options = {.data = &data.block,
                                        .table = &table.block,
                                        .table_name = "table",
                                        .disks =
                                            &(struct integrity_disk){.name = "disk", .size = SIZE},
                                        .disk_count = 1};
    prepare(&options);
    bool forged = *input & 1;
    for (const uint8_t *at = input + 1; at + EDIT_SIZE <= input + size;) {
        uint64_t offset = get_number(&at, 2) % (PAGES_START + 2 * PAGE_BYTES);
        uint64_t length = 1 + 2 * get_number(&at, 1);
        memset(table.bytes + offset, (int)get_number(&at, 1), length);
    }
    for (size_t slot = 0; forged && slot < PAGES_START; slot += SUMMARY_SIZE)
        seal(table.bytes + slot, SUMMARY_SIZE);
    struct block *layer;
    struct error err;
    if (accepted(integrity_open(&options, &layer, &err), &err)) {
        exercise(layer, forged);
        block_close(layer);
    }
    block_close(&data.block);
    block_close(&table.block);
}

static void make_sums_seeds(void)
{
    add_seed((uint8_t[]){0, 0x42, 0x00, 255, 0, 0x42, 0x01, 255, 0}, 9); /* A page of zeros. */
    add_seed((uint8_t[]){0, 0x41, 0xb8, 0, 4}, 5);                       /* A state. */
    add_seed((uint8_t[]){1, 0x00, 56, 0, 1, 0x20, 56, 0, 1}, 9);         /* An unsettled region. */
    add_seed((uint8_t[]){1, 0x00, 29, 0, 1, 0x20, 29, 0, 1}, 9);         /* A smaller size. */
}

const struct fuzz_target FUZZ_SUMS = {"sums", make_sums_seeds, run_sums};
