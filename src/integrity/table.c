/* The pages of the table. Each is one sector:
 *
 *     | 55 sums | 55 states | epoch | tick | seal |
 *
 * A new JBOD of terabytes must not need gigabytes of sums. So each sum is stored XORed with that of
 * zeros, and a page that is absent, a hole in the file, describes good blocks of zeros.
 *
 * Nor can a start after a crash rewrite every page to make its entries suspect. It chooses a new
 * epoch instead, and a page of a suspect region that has another epoch gets its suspect flags as it
 * is loaded. Once stored with the new epoch, its flags say which blocks are still unread.
 *
 * Outside suspect regions the same flag means that the entry is fresh, until a flush has followed
 * the page's tick. An older release clears the flag there, so it can still use the table. */
#include "integrity/internal.h"
#include "integrity/page.h"

enum { NO_SUM = 0xff }; /* Fills a missing sum, which then matches nothing if its state rots. */

static uint64_t first_page(const struct group *group)
{
    return group->first / PAGE_BLOCKS;
}

static size_t page_count(const struct group *group)
{
    return divide_up(group->first + group->count, PAGE_BLOCKS) - first_page(group);
}

static int transfer(struct integrity *layer, enum block_op op, uint64_t page, uint64_t count,
                    void *data, struct error *err)
{
    return block_do(layer->table, op, PAGES_START + page * PAGE_BYTES, count * PAGE_BYTES, data,
                    err);
}

static struct shard *shard_of(struct integrity *layer, uint64_t block)
{
    return &layer->shards[block / GROUP_BLOCKS % SHARDS];
}

static uint32_t tick_of(const uint8_t *page)
{
    return (uint32_t)get_word(page + EPOCH_AT);
}

/* Sets the flags of a page that was last stored before a crash. overwrites.c has the reasons. */
static void flag_suspects(const struct integrity *layer, uint64_t number, uint8_t *page)
{
    const struct summary *summary = &layer->summary;
    bool flags_count = tick_of(page) >= summary->fresh_since;
    for (size_t i = 0; i < PAGE_BLOCKS; i++) {
        uint8_t *flags = page + STATES_AT + i, state = *flags & (uint8_t)~STATE_FLAG;
        bool says_zeros = !get_word(page + i * 8);
        bool suspect =
            !summary->lists_overwrites || says_zeros || (flags_count && *flags & STATE_FLAG) ||
            (layer->overwrites.are_suspect && overwrites_include(layer, number * PAGE_BLOCKS + i));
        *flags = state;
        if (suspect && (state == ENTRY_GOOD || state == ENTRY_IN_DOUBT))
            *flags |= STATE_FLAG;
    }
}

/* Brings the flags of a loaded page up to date, and returns whether its region is suspect. */
static bool update_flags(struct integrity *layer, uint64_t number, uint8_t *page)
{
    /* Read first: a flush that follows a crash says nothing about the writes before it. */
    uint32_t flushed_tick = layer->flushed_tick;
    bool suspect = false;
    if (layer->any_suspect) {
        pthread_mutex_lock(&layer->lock);
        suspect =
            region_is_in(&layer->summary.suspect, number * PAGE_BLOCKS / layer->region_blocks);
        if (suspect && get_word(page + EPOCH_AT) >> 32 != layer->epoch >> 32)
            flag_suspects(layer, number, page);
        pthread_mutex_unlock(&layer->lock);
    }
    if (!suspect && tick_of(page) < flushed_tick)
        for (size_t i = 0; i < PAGE_BLOCKS; i++)
            page[STATES_AT + i] &= (uint8_t)~STATE_FLAG;
    return suspect;
}

/* Where in its shard's copies a page belongs. The pages of one group are neighbours there. */
static size_t slot_of(uint64_t page)
{
    return (page / GROUP_PAGES / SHARDS * GROUP_PAGES + page % GROUP_PAGES) % SHARD_COPIES;
}

static void keep_copies(struct shard *shard, const struct group *group, bool valid)
{
    size_t slot = slot_of(first_page(group));
    for (size_t i = 0; i < page_count(group); i++)
        shard->numbers[slot + i] = valid ? first_page(group) + i + 1 : 0;
    if (valid)
        memcpy(shard->copies[slot], group->pages, page_count(group) * PAGE_BYTES);
}

static int fetch(struct integrity *layer, struct group *group, struct error *err)
{
    struct shard *shard = shard_of(layer, group->first);
    size_t pages = page_count(group), slot = slot_of(first_page(group)), held = 0;
    while (held < pages && shard->numbers[slot + held] == first_page(group) + held + 1)
        held++;
    if (!layer->table)
        memset(group->pages, 0, pages * PAGE_BYTES);
    else if (held == pages)
        memcpy(group->pages, shard->copies[slot], pages * PAGE_BYTES);
    else if (transfer(layer, BLOCK_READ, first_page(group), pages, group->pages, err))
        return error_nonzero(err->code);
    else
        keep_copies(shard, group, true);
    return 0;
}

static int load(struct integrity *layer, uint64_t first, uint64_t count, struct group *group,
                struct error *err)
{
    ASSERT_LOCKED(&shard_of(layer, first)->lock);
    assert(count && count == group_share(first, first + count) && first + count <= layer->blocks);
    group->first = first;
    group->count = count;
    group->absent = 0;
    group->changed = false;
    size_t pages = page_count(group);
    uint64_t known = layer->known_pages;
    if (fetch(layer, group, err))
        return error_nonzero(err->code);
    for (size_t i = 0; i < pages; i++) {
        uint8_t *page = group->pages[i];
        uint64_t number = first_page(group) + i;
        if (is_all_zero(page, PAGE_BYTES)) {
            group->absent++;
            if (number >= known) {
                memset(page, NO_SUM, STATES_AT);
                memset(page + STATES_AT, ENTRY_UNKNOWN, PAGE_BLOCKS);
            }
        } else if (get_word(page + SEAL_AT) != page_seal(layer->salt, number, page)) {
            /* The page is damaged, but a block that still matches its sum is good. */
            memset(page + STATES_AT, ENTRY_UNPROVEN, PAGE_BLOCKS);
        }
        group->in_suspect_region[i] = update_flags(layer, number, page);
    }
    return 0;
}

int table_load(struct integrity *layer, uint64_t first, uint64_t count, struct group *group,
               struct error *err)
{
    struct shard *shard = shard_of(layer, first);
    pthread_mutex_lock(&shard->lock);
    group->stores = shard->stores;
    int rc = load(layer, first, count, group, err);
    pthread_mutex_unlock(&shard->lock);
    return rc;
}

int table_edit(struct integrity *layer, struct group *group, struct error *err)
{
    struct shard *shard = shard_of(layer, group->first);
    pthread_mutex_lock(&shard->lock);
    int rc =
        group->stores == shard->stores ? 0 : load(layer, group->first, group->count, group, err);
    if (rc)
        pthread_mutex_unlock(&shard->lock);
    return rc;
}

static bool could_be_absent(const struct integrity *layer, const struct group *group)
{
    for (size_t i = 0; i < page_count(group); i++)
        if (first_page(group) + i >= layer->known_pages ||
            !is_all_zero(group->pages[i], ENTRIES_SIZE))
            return false;
    return true;
}

/* A group that holds only zeros gives its space back, unless `allocate` is set. */
static int store(struct integrity *layer, struct group *group, bool allocate, struct error *err)
{
    assert(layer->writable);
    struct shard *shard = shard_of(layer, group->first);
    size_t pages = page_count(group);
    if (!allocate && could_be_absent(layer, group)) {
        if (group->absent == pages)
            return 0;
        if (pages == GROUP_PAGES) {
            group->absent = pages;
            keep_copies(shard, group, false);
            return transfer(layer, BLOCK_TRIM, first_page(group), pages, NULL, err);
        }
    }
    for (size_t i = 0; i < pages; i++) {
        uint8_t *page = group->pages[i];
        put_word(page + EPOCH_AT, layer->epoch >> 32 << 32 | layer->tick);
        put_word(page + SEAL_AT, page_seal(layer->salt, first_page(group) + i, page));
    }
    struct block_request write = {.op = BLOCK_WRITE,
                                  .has_space = !group->absent,
                                  .offset = PAGES_START + first_page(group) * PAGE_BYTES,
                                  .length = pages * PAGE_BYTES,
                                  .data = group->pages};
    group->absent = 0;
    int rc = block_submit(layer->table, &write, err);
    keep_copies(shard, group, !rc);
    return rc;
}

int table_commit(struct integrity *layer, struct group *group, bool allocate, struct error *err)
{
    ASSERT_LOCKED(&shard_of(layer, group->first)->lock);
    struct shard *shard = shard_of(layer, group->first);
    int rc = 0;
    if (group->changed || (allocate && group->absent)) {
        rc = store(layer, group, allocate, err);
        shard->stores++;
    }
    if (!rc)
        group->stores = shard->stores;
    group->changed = false;
    pthread_mutex_unlock(&shard->lock);
    return rc;
}

void table_abandon(struct integrity *layer, struct group *group)
{
    pthread_mutex_unlock(&shard_of(layer, group->first)->lock);
}

struct entry entry_get(const struct integrity *layer, const struct group *group, uint64_t block)
{
    assert(block - group->first < group->count);
    size_t index = block / PAGE_BLOCKS - first_page(group);
    const uint8_t *page = group->pages[index];
    unsigned flags = page[STATES_AT + block % PAGE_BLOCKS], state = flags & ~STATE_FLAG;
    bool is_flagged = flags & STATE_FLAG && state < ENTRY_DAMAGED;
    return (struct entry){.sum =
                              get_word(page + block % PAGE_BLOCKS * 8) ^ zero_sum_of(layer, block),
                          .state = state <= ENTRY_LOST ? (enum entry_state)state : ENTRY_UNPROVEN,
                          .suspect = is_flagged && group->in_suspect_region[index],
                          .fresh = is_flagged && !group->in_suspect_region[index]};
}

void entry_set(const struct integrity *layer, struct group *group, uint64_t block,
               struct entry entry)
{
    assert(block - group->first < group->count);
    assert(!(entry.suspect || entry.fresh) || entry_is_readable(entry)); /* Rule 2. */
    uint8_t *page = group->pages[block / PAGE_BLOCKS - first_page(group)];
    uint8_t *sum = page + block % PAGE_BLOCKS * 8, *flags = page + STATES_AT + block % PAGE_BLOCKS;
    bool has_sum = entry.state != ENTRY_UNKNOWN && entry.state != ENTRY_LOST;
    uint64_t new_sum = has_sum ? entry.sum ^ zero_sum_of(layer, block) : UINT64_MAX;
    uint8_t new_flags = (uint8_t)(entry.state | (entry.suspect || entry.fresh ? STATE_FLAG : 0));
    group->changed |= get_word(sum) != new_sum || *flags != new_flags;
    put_word(sum, new_sum);
    *flags = new_flags;
}

int table_flush_cure(struct integrity *layer, struct error *err)
{
    int rc = block_flush(layer->table, err);
    if (rc)
        layer->cure_has_failed = true;
    return rc;
}

bool table_needs_overwrite_range(const struct integrity *layer, const struct group *group)
{
    for (size_t i = 0; i < page_count(group); i++)
        if (group->in_suspect_region[i]) /* There the flag cannot mean fresh. */
            return true;
    for (uint64_t block = group->first; block < group->first + group->count; block++) {
        struct entry entry = entry_get(layer, group, block);
        if (entry.state != ENTRY_UNKNOWN &&
            (entry.state != ENTRY_GOOD || entry.sum != zero_sum_of(layer, block)))
            return true;
    }
    return false;
}

int table_store_suspicion(struct integrity *layer, uint64_t first, uint64_t end, struct error *err)
{
    struct group group;
    for (; first < end; first += group.count) {
        if (table_load(layer, first, group_share(first, end), &group, err) ||
            table_edit(layer, &group, err))
            return err->code;
        group.changed = group.absent < page_count(&group);
        if (table_commit(layer, &group, false, err))
            return err->code;
    }
    return 0;
}

int table_absent_run(struct integrity *layer, uint64_t first, uint64_t end, uint64_t *run,
                     struct error *err)
{
    uint64_t page = first / PAGE_BLOCKS, pages = divide_up(end, PAGE_BLOCKS) - page;
    struct block_extent extent = {pages * PAGE_BYTES, true};
    struct group group;
    *run = 0;
    /* Check the first page by reading it: asking where a long run of data ends is slow. */
    if (table_load(layer, first, 1, &group, err))
        return err->code;
    if (!group.absent)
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
    struct group group = {0};
    if (first == end)
        return 0;
    if (table_load(layer, first, end - first, &group, err) || table_edit(layer, &group, err))
        return err->code;
    for (uint64_t block = first; block < end; block++)
        entry_set(layer, &group, block, (struct entry){.state = ENTRY_UNKNOWN});
    return table_commit(layer, &group, false, err);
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
