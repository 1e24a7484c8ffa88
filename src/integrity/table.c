/* A page has 55 sums, their 55 states, the epoch in which it was stored, and a seal. Each sum is
 * XORed with that of zeros, so an absent page is one of good, blank blocks. */
#include "integrity/internal.h"

#include <endian.h>

enum {
    STATES_AT = 8 * PAGE_BLOCKS,
    ENTRIES_SIZE = STATES_AT + PAGE_BLOCKS,
    EPOCH_AT = PAGE_BYTES - 16,
    SEAL_AT = PAGE_BYTES - 8,
    SUSPECT = 0x80,
    NO_SUM = 0xff, /* In every byte. It matches nothing even if the state is damaged. */
};

static uint64_t get_word(const uint8_t *at)
{
    uint64_t word;
    memcpy(&word, at, sizeof word);
    return be64toh(word);
}

static void put_word(uint8_t *at, uint64_t value)
{
    uint64_t word = htobe64(value);
    memcpy(at, &word, sizeof word);
}

static uint64_t first_page(const struct batch *batch)
{
    return batch->first / PAGE_BLOCKS;
}

static size_t page_count(const struct batch *batch)
{
    return divide_up(batch->first + batch->count, PAGE_BLOCKS) - first_page(batch);
}

static int transfer(struct integrity *layer, enum block_op op, uint64_t page, uint64_t count,
                    void *data, struct error *err)
{
    return block_do(layer->table, op, PAGES_START + page * PAGE_BYTES, count * PAGE_BYTES, data,
                    err);
}

static struct shard *shard_of(struct integrity *layer, uint64_t block)
{
    return &layer->shards[block / BATCH_BLOCKS % SHARDS];
}

static uint64_t seal_of(const struct integrity *layer, uint64_t number, const uint8_t *page)
{
    return sum_of(page, SEAL_AT) ^ layer->salt ^ number;
}

static bool is_in_suspect_region(struct integrity *layer, uint64_t page)
{
    if (!layer->any_suspect)
        return false;
    pthread_mutex_lock(&layer->lock);
    bool suspect = region_is_in(&layer->summary.suspect, page * PAGE_BLOCKS / layer->region_blocks);
    pthread_mutex_unlock(&layer->lock);
    return suspect;
}

static void update_suspicion(const struct integrity *layer, bool suspect, uint8_t *page)
{
    uint8_t *states = page + STATES_AT;
    if (!suspect) {
        for (size_t i = 0; i < PAGE_BLOCKS; i++)
            states[i] &= (uint8_t)~SUSPECT;
    } else if (get_word(page + EPOCH_AT) != layer->epoch) {
        for (size_t i = 0; i < PAGE_BLOCKS; i++)
            states[i] |= states[i] == ENTRY_GOOD || states[i] == ENTRY_UNVOUCHED ? SUSPECT : 0;
    }
}

static size_t slot_of(uint64_t page)
{
    return (page / BATCH_PAGES / SHARDS * BATCH_PAGES + page % BATCH_PAGES) % SHARD_COPIES;
}

static void keep_copies(struct shard *shard, const struct batch *batch, bool valid)
{
    size_t slot = slot_of(first_page(batch));
    for (size_t i = 0; i < page_count(batch); i++)
        shard->numbers[slot + i] = valid ? first_page(batch) + i + 1 : 0;
    if (valid)
        memcpy(shard->copies[slot], batch->pages, page_count(batch) * PAGE_BYTES);
}

static int fetch(struct integrity *layer, struct batch *batch, struct error *err)
{
    struct shard *shard = shard_of(layer, batch->first);
    size_t pages = page_count(batch), slot = slot_of(first_page(batch)), held = 0;
    while (held < pages && shard->numbers[slot + held] == first_page(batch) + held + 1)
        held++;
    if (!layer->table)
        memset(batch->pages, 0, pages * PAGE_BYTES);
    else if (held == pages)
        memcpy(batch->pages, shard->copies[slot], pages * PAGE_BYTES);
    else if (transfer(layer, BLOCK_READ, first_page(batch), pages, batch->pages, err))
        return error_nonzero(err->code);
    else
        keep_copies(shard, batch, true);
    return 0;
}

/* The caller holds the shard. */
static int load(struct integrity *layer, uint64_t first, uint64_t count, struct batch *batch,
                struct error *err)
{
    batch->first = first;
    batch->count = count;
    batch->absent = 0;
    batch->changed = false;
    size_t pages = page_count(batch);
    uint64_t known = layer->known_pages;
    if (fetch(layer, batch, err))
        return error_nonzero(err->code);
    for (size_t i = 0; i < pages; i++) {
        uint8_t *page = batch->pages[i];
        uint64_t number = first_page(batch) + i;
        if (is_all_zero(page, PAGE_BYTES)) {
            batch->absent++;
            if (number >= known) {
                memset(page, NO_SUM, STATES_AT);
                memset(page + STATES_AT, ENTRY_UNKNOWN, PAGE_BLOCKS);
            }
        } else if (get_word(page + SEAL_AT) != seal_of(layer, number, page)) {
            memset(page + STATES_AT, ENTRY_UNPROVEN,
                   PAGE_BLOCKS); /* A match still proves a block. */
        }
        update_suspicion(layer, is_in_suspect_region(layer, number), page);
    }
    return 0;
}

int table_load(struct integrity *layer, uint64_t first, uint64_t count, struct batch *batch,
               struct error *err)
{
    struct shard *shard = shard_of(layer, first);
    pthread_mutex_lock(&shard->lock);
    batch->stores = shard->stores;
    int rc = load(layer, first, count, batch, err);
    pthread_mutex_unlock(&shard->lock);
    return rc;
}

int table_edit(struct integrity *layer, struct batch *batch, struct error *err)
{
    struct shard *shard = shard_of(layer, batch->first);
    pthread_mutex_lock(&shard->lock);
    int rc =
        batch->stores == shard->stores ? 0 : load(layer, batch->first, batch->count, batch, err);
    if (rc)
        pthread_mutex_unlock(&shard->lock);
    return rc;
}

static bool could_be_absent(const struct integrity *layer, const struct batch *batch)
{
    for (size_t i = 0; i < page_count(batch); i++)
        if (first_page(batch) + i >= layer->known_pages ||
            !is_all_zero(batch->pages[i], ENTRIES_SIZE))
            return false;
    return true;
}

static int store(struct integrity *layer, struct batch *batch, bool allocate, struct error *err)
{
    struct shard *shard = shard_of(layer, batch->first);
    size_t pages = page_count(batch);
    if (!allocate && could_be_absent(layer, batch)) {
        if (batch->absent == pages)
            return 0;
        if (pages == BATCH_PAGES) {
            batch->absent = pages;
            keep_copies(shard, batch, false);
            return transfer(layer, BLOCK_TRIM, first_page(batch), pages, NULL, err);
        }
    }
    for (size_t i = 0; i < pages; i++) {
        uint8_t *page = batch->pages[i];
        put_word(page + EPOCH_AT, layer->epoch);
        put_word(page + SEAL_AT, seal_of(layer, first_page(batch) + i, page));
    }
    batch->absent = 0;
    int rc = transfer(layer, BLOCK_WRITE, first_page(batch), pages, batch->pages, err);
    keep_copies(shard, batch, !rc);
    return rc;
}

int table_commit(struct integrity *layer, struct batch *batch, bool allocate, struct error *err)
{
    struct shard *shard = shard_of(layer, batch->first);
    int rc = 0;
    if (batch->changed || (allocate && batch->absent)) {
        rc = store(layer, batch, allocate, err);
        shard->stores++;
    }
    if (!rc)
        batch->stores = shard->stores;
    batch->changed = false;
    pthread_mutex_unlock(&shard->lock);
    return rc;
}

void table_abandon(struct integrity *layer, struct batch *batch)
{
    pthread_mutex_unlock(&shard_of(layer, batch->first)->lock);
}

struct entry entry_get(const struct integrity *layer, const struct batch *batch, uint64_t block)
{
    const uint8_t *page = batch->pages[block / PAGE_BLOCKS - first_page(batch)];
    unsigned flags = page[STATES_AT + block % PAGE_BLOCKS], state = flags & ~SUSPECT;
    return (struct entry){.sum =
                              get_word(page + block % PAGE_BLOCKS * 8) ^ zero_sum_of(layer, block),
                          .state = state <= ENTRY_LOST ? (enum entry_state)state : ENTRY_UNPROVEN,
                          .suspect = flags & SUSPECT};
}

void entry_set(const struct integrity *layer, struct batch *batch, uint64_t block,
               struct entry entry)
{
    uint8_t *page = batch->pages[block / PAGE_BLOCKS - first_page(batch)];
    uint8_t *sum = page + block % PAGE_BLOCKS * 8, *flags = page + STATES_AT + block % PAGE_BLOCKS;
    bool has_sum = entry.state != ENTRY_UNKNOWN && entry.state != ENTRY_LOST;
    uint64_t new_sum = has_sum ? entry.sum ^ zero_sum_of(layer, block) : UINT64_MAX;
    uint8_t new_flags = (uint8_t)(entry.state | (entry.suspect ? SUSPECT : 0));
    batch->changed |= get_word(sum) != new_sum || *flags != new_flags;
    put_word(sum, new_sum);
    *flags = new_flags;
}

int table_absent_run(struct integrity *layer, uint64_t first, uint64_t end, uint64_t *run,
                     struct error *err)
{
    uint64_t page = first / PAGE_BLOCKS, pages = divide_up(end, PAGE_BLOCKS) - page;
    struct block_extent extent = {pages * PAGE_BYTES, true};
    struct batch batch;
    *run = 0;
    /* Look first, as finding where a long run of data ends is slow. */
    if (table_load(layer, first, 1, &batch, err))
        return err->code;
    if (!batch.absent)
        return 0;
    if (layer->table && block_find_extent(layer->table, PAGES_START + page * PAGE_BYTES,
                                          pages * PAGE_BYTES, &extent, err))
        return err->code;
    uint64_t absent = extent.hole ? extent.length / PAGE_BYTES : 0;
    if (absent)
        *run = min_u64(end, (page + absent) * PAGE_BLOCKS) - first;
    return 0;
}

static int erase_in_page(struct integrity *layer, uint64_t first, uint64_t end, struct error *err)
{
    struct batch batch = {0};
    if (first == end)
        return 0;
    if (table_load(layer, first, end - first, &batch, err) || table_edit(layer, &batch, err))
        return err->code;
    for (uint64_t block = first; block < end; block++)
        entry_set(layer, &batch, block, (struct entry){.state = ENTRY_UNKNOWN});
    return table_commit(layer, &batch, false, err);
}

int table_erase(struct integrity *layer, uint64_t first, uint64_t end, struct error *err)
{
    uint64_t whole = min_u64(end, divide_up(first, PAGE_BLOCKS) * PAGE_BLOCKS);
    uint64_t whole_end = max_u64(whole, round_down(end, PAGE_BLOCKS));
    if (erase_in_page(layer, first, whole, err) || erase_in_page(layer, whole_end, end, err))
        return err->code;
    if (whole == whole_end)
        return 0;
    for (size_t i = 0; i < SHARDS; i++)
        memset(layer->shards[i].numbers, 0, sizeof layer->shards[i].numbers);
    return transfer(layer, BLOCK_TRIM, whole / PAGE_BLOCKS, (whole_end - whole) / PAGE_BLOCKS, NULL,
                    err);
}
