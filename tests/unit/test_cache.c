/* The cache: replacement, concurrency, read-ahead and write-back. */
#include "cache/cache.h"
#include "ram_block.h"
#include "support.h"
#include "util/thread.h"

SUITE(cache);

#define LINE UINT64_C(256)

static struct ram_block *below;
static struct block *cache;

static void open_cache(uint64_t size, uint64_t capacity, enum cache_policy policy,
                       uint64_t dirty_limit)
{
    struct cache_options options = {
        .capacity = capacity, .line_size = LINE, .policy = policy, .dirty_limit = dirty_limit};
    below = ram_block_new(size);
    SUCCEEDS(cache_open(&below->block, &options, &cache, &err));
}

static void close_cache(void)
{
    block_close(cache);
    block_close(&below->block);
}

static uint8_t read_line(uint64_t number)
{
    uint8_t bytes[LINE];
    SUCCEEDS(block_do(cache, BLOCK_READ, number * LINE, LINE, bytes, &err));
    return bytes[0];
}

static int write_line(uint64_t number, uint8_t value)
{
    uint8_t bytes[LINE] = {value};
    return block_do(cache, BLOCK_WRITE, number * LINE, LINE, bytes, &err);
}

static bool read_hits(uint64_t number)
{
    unsigned before = below->requests[BLOCK_READ];
    read_line(number);
    return below->requests[BLOCK_READ] == before;
}

static void check_replacement(enum cache_policy policy, size_t capacity)
{
    uint64_t order[16], hits = 0; /* Least recently used first. */
    size_t count = 0;
    open_cache(32 * LINE, capacity, policy, 0);
    below->traits &= ~(unsigned)BLOCK_BYTEWISE; /* Writes count as queries on a classic JBOD. */
    for (int step = 0; step < 2000; step++) {
        uint64_t number = random_below(2 * capacity);
        size_t place = 0;
        while (place < count && order[place] != number)
            place++;
        hits += place < count;
        if (random_below(4))
            CHECK(read_hits(number) == (place < count));
        else
            SUCCEEDS(write_line(number, 1));

        if (place == capacity)
            place = policy == CACHE_LRU ? 0 : count - 1;
        count += place == count;
        memmove(order + place, order + place + 1, (count - 1 - place) * sizeof *order);
        order[count - 1] = number;
    }
    struct lines_counts counts = lines_counts(cache_lines(cache));
    CHECK(counts.queries == 2000 && counts.hits == hits);
    close_cache();
}

Test(cache, lru_and_mru_are_strict)
{
    for (size_t capacity = 2; capacity <= 16; capacity += 7) {
        check_replacement(CACHE_LRU, capacity);
        check_replacement(CACHE_MRU, capacity);
    }
}

Test(cache, every_configuration_is_transparent)
{
    enum { SIZE = 40 * LINE + 17 }; /* The last line is short. */
    for (unsigned variant = 0; variant < 24; variant++) {
        uint8_t model[SIZE] = {0};
        uint64_t capacity = variant & 1 ? 2 : 20;
        open_cache(SIZE, capacity, (enum cache_policy)(variant / 8), variant & 2 ? capacity : 0);
        if (variant & 4)
            below->traits &= ~(unsigned)BLOCK_BYTEWISE;
        exercise_block(cache, model, 400);
        SUCCEEDS(block_flush(cache, &err));
        SAME_BYTES(below->bytes, model, SIZE);
        close_cache();
    }
}

Test(cache, a_scan_leaves_the_working_set_alone, .fini = close_cache)
{
    enum { CAPACITY = 2048, WORKING_SET = 1024, LINES = 5 * CAPACITY };
    open_cache(LINES * LINE, CAPACITY, CACHE_SEGMENTED, 0);
    for (unsigned i = 0; i < 2 * WORKING_SET; i++)
        read_line(i % WORKING_SET);
    /* In halves: finishing a line is not using it again. */
    uint8_t half[LINE / 2];
    for (uint64_t at = WORKING_SET * LINE; at < cache->size; at += sizeof half)
        SUCCEEDS(block_do(cache, BLOCK_READ, at, sizeof half, half, &err));
    for (unsigned i = 0; i < WORKING_SET; i++)
        CHECK(read_hits(i));
}

Test(cache, scattered_hits_do_not_split_a_read_but_a_dirty_line_does, .fini = close_cache)
{
    enum { LINES = 64, DIRTY = 30 };
    uint8_t bytes[LINES * LINE];
    open_cache(sizeof bytes, LINES, CACHE_SEGMENTED, 8);
    for (unsigned i = 1; i < LINES; i += 4)
        read_line(i);
    SUCCEEDS(write_line(DIRTY, 7));
    unsigned before = below->requests[BLOCK_READ];
    SUCCEEDS(block_do(cache, BLOCK_READ, 0, sizeof bytes, bytes, &err));
    CHECK(below->requests[BLOCK_READ] == before + 2);
    CHECK(bytes[DIRTY * LINE] == 7 && read_line(DIRTY) == 7);
}

Test(cache, a_long_stream_passes_by_and_leaves_its_start_to_hit, .fini = close_cache)
{
    enum { REQUESTS = 16 };
    static uint8_t bytes[MIB];
    open_cache(REQUESTS * MIB, 4 * MIB / LINE, CACHE_SEGMENTED, 0);
    SUCCEEDS(cache_start(cache, &err));
    for (uint64_t at = 0; at < cache->size; at += MIB)
        SUCCEEDS(block_do(cache, BLOCK_READ, at, MIB, bytes, &err));
    CHECK(below->requests[BLOCK_READ] == REQUESTS);
    CHECK(read_hits(0) && !read_hits(cache->size / LINE - 1));
}

Test(cache, a_stream_that_passes_by_leaves_no_line_stale, .fini = close_cache)
{
    static uint8_t bytes[MIB];
    open_cache(16 * MIB, 4 * MIB / LINE, CACHE_SEGMENTED, 0);
    uint64_t last = cache->size / LINE - 1;
    CHECK(read_line(last) == 0 && read_hits(last));
    memset(bytes, 7, MIB);
    for (uint64_t at = 0; at < cache->size; at += MIB)
        SUCCEEDS(block_do(cache, BLOCK_WRITE, at, MIB, bytes, &err));
    CHECK(!read_hits(last) && read_line(last) == 7);
}

Test(cache, a_stream_that_passes_by_sees_dirty_lines, .fini = close_cache)
{
    static uint8_t bytes[MIB];
    open_cache(16 * MIB, 4 * MIB / LINE, CACHE_SEGMENTED, 8);
    SUCCEEDS(cache_start(cache, &err));
    SUCCEEDS(write_line(cache->size / LINE - 1, 7));
    for (uint64_t at = 0; at < cache->size; at += MIB)
        SUCCEEDS(block_do(cache, BLOCK_READ, at, MIB, bytes, &err));
    CHECK(bytes[MIB - LINE] == 7);
}

static void *read_line_one(void *value)
{
    *(uint8_t *)value = read_line(1);
    return NULL;
}

Test(cache, a_hit_does_not_wait_for_a_miss, .fini = close_cache)
{
    open_cache(2 * LINE, 2, CACHE_SEGMENTED, 0);
    SUCCEEDS(write_line(0, 7));
    below->bytes[LINE] = 8;
    below->stalled = true;
    pthread_t reader;
    uint8_t missed = 0;
    SUCCEEDS(thread_start(&reader, read_line_one, &missed, &err));
    while (!below->requests[BLOCK_READ])
        sleep_ms(1);

    CHECK(read_line(0) == 7);
    below->stalled = false;
    pthread_join(reader, NULL);
    CHECK(missed == 8);
}

Test(cache, sequential_reads_are_fetched_ahead, .fini = close_cache)
{
    open_cache(MIB, 4096, CACHE_SEGMENTED, 0);
    random_fill(below->bytes, 64 * LINE);
    SUCCEEDS(cache_start(cache, &err));
    for (uint64_t number = 0; number < 64; number++) {
        while (number >= 3 && lines_peek(cache_lines(cache), number, NULL) == LINE_ABSENT)
            sleep_ms(1);
        CHECK(read_line(number) == below->bytes[number * LINE]);
    }
    CHECK(below->requests[BLOCK_READ] < 16);
}

Test(cache, write_back_stays_within_its_limit, .fini = close_cache)
{
    open_cache(100 * LINE, 32, CACHE_SEGMENTED, 8);
    for (uint64_t number = 0; number < 100; number++) {
        SUCCEEDS(write_line(number, 1));
        uint64_t unwritten = 0;
        for (uint64_t i = 0; i <= number; i++)
            unwritten += below->bytes[i * LINE] == 0;
        CHECK(unwritten >= 1 && unwritten <= 8 && cache_dirty_bytes(cache) == unwritten * LINE);
    }
}

Test(cache, write_back_merges_neighbours, .fini = close_cache)
{
    static const uint64_t TWO_RUNS[] = {3, 11, 1, 10, 2, 3, 0};
    open_cache(16 * LINE, 16, CACHE_SEGMENTED, 16);
    for (size_t i = 0; i < COUNT_OF(TWO_RUNS); i++)
        SUCCEEDS(write_line(TWO_RUNS[i], 1));
    SUCCEEDS(block_flush(cache, &err));
    CHECK(below->requests[BLOCK_WRITE] == 2 && below->requests[BLOCK_FLUSH] == 1);
    CHECK(below->requests[BLOCK_READ] == 0 && cache_dirty_bytes(cache) == 0);
}

Test(cache, a_failed_write_back_keeps_the_data_and_fails_each_flush, .fini = close_cache)
{
    open_cache(4 * LINE, 2, CACHE_SEGMENTED, 2);
    SUCCEEDS(write_line(0, 7) || write_line(2, 8));
    below->failure = ENOSPC;
    CHECK(write_line(3, 9) == ENOSPC);
    for (int attempt = 0; attempt < 2; attempt++)
        CHECK(block_flush(cache, &err) == ENOSPC);
    CHECK(read_line(0) == 7 && read_line(2) == 8);

    below->failure = 0;
    SUCCEEDS(block_flush(cache, &err));
    CHECK(below->bytes[0] == 7 && below->bytes[2 * LINE] == 8);
}

Test(cache, failures_and_doubtful_lines_are_never_served, .fini = close_cache)
{
    uint8_t bytes[LINE];
    open_cache(2 * LINE, 2, CACHE_SEGMENTED, 0);
    SUCCEEDS(write_line(0, 7));
    below->failure = EIO;
    CHECK(write_line(0, 8) == EIO);
    CHECK(block_do(cache, BLOCK_READ, LINE, LINE, bytes, &err) == EIO);
    below->failure = 0;
    CHECK(!read_hits(0) && !read_hits(1) && read_hits(0));

    below->traits &= ~(unsigned)BLOCK_LIVE;
    CHECK(!read_hits(0));
}

Test(cache, a_failed_write_that_is_undone_does_not_outlast_a_flush, .fini = close_cache)
{
    open_cache(2 * LINE, 2, CACHE_SEGMENTED, 0);
    below->failure = ENOSPC;
    CHECK(write_line(0, 8) == ENOSPC);
    below->failure = 0;
    below->bytes[0] = 8; /* A part of it arrived, and a restart then undoes that. */
    CHECK(read_line(0) == 8);
    below->bytes[0] = 0;
    SUCCEEDS(block_flush(cache, &err));
    CHECK(read_line(0) == 0);
    SUCCEEDS(block_flush(cache, &err));
    CHECK(read_hits(0));
}

/* Only a flush that reaches the block beneath ends a loss, so stopping short would never end it. */
Test(cache, flush_goes_down_although_a_lost_write_fails_the_write_back)
{
    open_cache(8 * LINE, 8, CACHE_LRU, 4);
    SUCCEEDS(write_line(0, 1));
    below->failure = EREMOTEIO;
    CHECK(block_flush(cache, &err) == EREMOTEIO && below->requests[BLOCK_FLUSH] == 1);
    below->failure = 0;
    SUCCEEDS(block_flush(cache, &err));
    CHECK(below->bytes[0] == 1);
    close_cache();
}
