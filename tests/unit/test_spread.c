/* Linear and striped layouts. */
#include "block/spread.h"
#include "ram_block.h"
#include "support.h"

SUITE(spread);

enum { PARTS = 3, SIZE = 6144 };
static const uint64_t EQUAL[PARTS] = {2048, 2048, 2048}, UNEQUAL[PARTS] = {5000, 1, 1143};

static struct ram_block *parts[PARTS];
static struct block *spread;
static uint8_t model[SIZE];

static void open_spread(const uint64_t sizes[PARTS], uint64_t chunk, struct workers *workers)
{
    struct block *blocks[PARTS];
    for (size_t i = 0; i < PARTS; i++) {
        parts[i] = ram_block_new(sizes[i]);
        blocks[i] = &parts[i]->block;
    }
    SUCCEEDS(spread_open(blocks, PARTS, chunk, workers, &spread, &err));
    CHECK(spread->size == SIZE);
    memset(model, 0, SIZE);
}

static void close_spread(void)
{
    block_close(spread);
    for (size_t i = 0; i < PARTS; i++)
        block_close(&parts[i]->block);
}

Test(spread, linear_parts_lie_end_to_end, .fini = close_spread)
{
    open_spread(UNEQUAL, 0, NULL);
    exercise_block(spread, model, 2000);
    for (size_t i = 0, start = 0; i < PARTS; start += UNEQUAL[i++])
        SAME_BYTES(parts[i]->bytes, model + start, UNEQUAL[i]);
}

Test(spread, stripes_deal_chunks_in_turn)
{
    struct workers *workers = workers_new();
    for (uint64_t chunk = 4; chunk <= 2048; chunk *= 8) {
        open_spread(EQUAL, chunk, chunk == 256 ? workers : NULL);
        exercise_block(spread, model, 600);
        for (size_t n = 0; n < SIZE / chunk; n++)
            SAME_BYTES(parts[n % PARTS]->bytes + n / PARTS * chunk, model + n * chunk, chunk);
        close_spread();
    }
    workers_free(workers);
}

Test(spread, each_part_gets_one_request_and_any_may_fail_it, .fini = close_spread)
{
    open_spread(EQUAL, 16, NULL);
    SUCCEEDS(block_do(spread, BLOCK_WRITE, 1, SIZE - 2, model, &err));
    parts[1]->failure = ENOSPC;
    CHECK(block_flush(spread, &err) == ENOSPC);
    for (size_t i = 0; i < PARTS; i++)
        CHECK(parts[i]->requests[BLOCK_WRITE] == 1 && parts[i]->requests[BLOCK_FLUSH] == 1);
    SUCCEEDS(block_do(spread, BLOCK_READ, 32, 32, model, &err));
    CHECK(block_do(spread, BLOCK_READ, 32, 33, model, &err) == ENOSPC);

    parts[2]->traits = BLOCK_LIVE;
    CHECK(block_has(spread, BLOCK_LIVE) && !block_has(spread, BLOCK_WRITABLE));
}
