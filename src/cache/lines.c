/* Each shard has a hash table and keeps every line on one of four lists, oldest first:
 *
 *     FREE --store--> COLD --used again--> HOT        DIRTY (never evicted)
 *                      ^ |                  |           |
 *                      | '--> evicted       |           '--cleaned--> HOT or COLD
 *                      '--HOT is too long---'
 *
 * A scan uses each line once, so it churns COLD and leaves HOT alone. The price is that a new
 * working set must be used twice before it displaces the old. LRU and MRU never use HOT. */
#include "cache/lines.h"

#include "util/list.h"
#include "util/numbers.h"

#include <pthread.h>
#include <stdalign.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>

enum { MAX_SHARDS = 32, MIN_SHARD_LINES = 512, SHARD_STRETCH = 16, HOT_PERCENT = 80 };
enum place { FREE, COLD, HOT, DIRTY, PLACES };

struct line {
    struct list node;
    struct line *chain;
    uint64_t number;
    uint32_t used; /* Where the last access ended; 0 if it was only read ahead. */
    uint8_t place;
    bool reused;
};

struct shard {
    alignas(64) pthread_mutex_t lock;
    struct list lists[PLACES];
    uint64_t lengths[PLACES];
    uint64_t capacity, touched; /* Lines past `touched` have never been on a list. */
    struct lines_counts counts;
    struct line *lines, **buckets;
    uint8_t *data;
};

struct lines {
    uint32_t line_size;
    enum cache_policy policy;
    unsigned shard_count; /* A power of two. */
    unsigned bucket_bits;
    void *memory;
    size_t memory_size;
    _Atomic uint64_t *dirty, own_dirty;
    struct shard shards[MAX_SHARDS];
};

static uint64_t scramble(uint64_t value, unsigned bits)
{
    return value * UINT64_C(0x9e3779b97f4a7c15) >> (64 - bits);
}

/* Consecutive stretches of lines go round the shards, so a contiguous set fills them evenly. Each
 * round starts at a scrambled shard, so a strided set does too. */
static struct shard *lock_shard(struct lines *lines, uint64_t number)
{
    uint64_t stretch = number / SHARD_STRETCH, mask = lines->shard_count - 1;
    struct shard *shard = &lines->shards[(stretch + scramble(stretch & ~mask, 8)) & mask];
    pthread_mutex_lock(&shard->lock);
    return shard;
}

static struct line **find_link(const struct lines *lines, struct shard *shard, uint64_t number)
{
    struct line **link = &shard->buckets[scramble(number, lines->bucket_bits)];
    while (*link && (*link)->number != number)
        link = &(*link)->chain;
    return link;
}

static uint8_t *data_of(const struct lines *lines, const struct shard *shard,
                        const struct line *line)
{
    return shard->data + (size_t)(line - shard->lines) * lines->line_size;
}

static enum line_state state_of(const struct line *line)
{
    return !line ? LINE_ABSENT : line->place == DIRTY ? LINE_DIRTY : LINE_CLEAN;
}

static struct line *line_at(struct list *node)
{
    return CONTAINER_OF(node, struct line, node);
}

static void move(struct lines *lines, struct shard *shard, struct line *line, enum place place)
{
    if ((line->place == DIRTY) != (place == DIRTY))
        *lines->dirty += place == DIRTY ? 1 : UINT64_MAX;
    list_remove(&line->node);
    shard->lengths[line->place]--;
    line->place = (uint8_t)place;
    list_append(&shard->lists[place], &line->node);
    shard->lengths[place]++;
}

static void refresh(struct lines *lines, struct shard *shard, struct line *line, bool dirty)
{
    move(lines, shard, line, dirty ? DIRTY : line->reused ? HOT : COLD);
    if (shard->lengths[HOT] * 100 > shard->capacity * HOT_PERCENT) {
        struct line *oldest = line_at(shard->lists[HOT].next);
        oldest->reused = false;
        move(lines, shard, oldest, COLD);
    }
}

/* Reading on from where the last access ended is still the same use of the line. */
static void note_use(const struct lines *lines, struct line *line, uint32_t skip, uint32_t end)
{
    line->reused |= lines->policy == CACHE_SEGMENTED && line->used && skip != line->used;
    line->used = end;
}

static void discard(struct lines *lines, struct shard *shard, struct line *line)
{
    *find_link(lines, shard, line->number) = line->chain;
    move(lines, shard, line, FREE);
}

static struct line *take_free_line(struct lines *lines, struct shard *shard)
{
    if (!shard->lengths[FREE] && shard->touched < shard->capacity) {
        list_append(&shard->lists[FREE], &shard->lines[shard->touched++].node);
        shard->lengths[FREE]++;
    }
    if (!shard->lengths[FREE]) {
        struct list *victims = &shard->lists[shard->lengths[COLD] ? COLD : HOT];
        if (list_is_empty(victims))
            return NULL;
        discard(lines, shard,
                line_at(lines->policy == CACHE_MRU ? victims->previous : victims->next));
    }
    return line_at(shard->lists[FREE].next);
}

struct lines *lines_new(uint64_t capacity, uint32_t line_size, enum cache_policy policy)
{
    struct lines *lines = aligned_alloc(alignof(struct lines), sizeof *lines);
    if (!lines)
        return NULL;
    *lines = (struct lines){
        .line_size = line_size, .policy = policy, .shard_count = 1, .bucket_bits = 1};
    lines->dirty = &lines->own_dirty;
    while (policy == CACHE_SEGMENTED && lines->shard_count < MAX_SHARDS &&
           capacity / lines->shard_count / 2 >= MIN_SHARD_LINES)
        lines->shard_count *= 2;
    uint64_t each = divide_up(capacity, lines->shard_count);
    while (UINT64_C(1) << lines->bucket_bits < each)
        lines->bucket_bits++;
    size_t data_size = each * line_size, lines_size = each * sizeof(struct line);
    size_t index_size = lines_size + (sizeof(struct line *) << lines->bucket_bits);
    lines->memory_size = (data_size + index_size) * lines->shard_count;
    lines->memory =
        mmap(NULL, lines->memory_size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (lines->memory == MAP_FAILED) {
        free(lines);
        return NULL;
    }
    madvise(lines->memory, lines->memory_size, MADV_HUGEPAGE);
    uint8_t *data = lines->memory, *index = data + data_size * lines->shard_count;
    for (size_t i = 0; i < lines->shard_count; i++) {
        struct shard *shard = &lines->shards[i];
        pthread_mutex_init(&shard->lock, NULL);
        for (enum place place = 0; place < PLACES; place++)
            list_init(&shard->lists[place]);
        shard->capacity = each;
        shard->data = data + i * data_size;
        shard->lines = (void *)(index + i * index_size);
        shard->buckets = (void *)(index + i * index_size + lines_size);
    }
    return lines;
}

void lines_count_dirty_in(struct lines *lines, _Atomic uint64_t *count)
{
    lines->dirty = count;
}

void lines_free(struct lines *lines)
{
    if (lines)
        munmap(lines->memory, lines->memory_size);
    free(lines);
}

bool lines_read(struct lines *lines, struct slice slice, enum line_state least, void *out,
                bool *was_prefetched)
{
    struct shard *shard = lock_shard(lines, slice.number);
    struct line *line = *find_link(lines, shard, slice.number);
    bool hit = line && state_of(line) >= least;
    if (hit) {
        /* The copy hides the wait for the neighbours that `refresh` relinks. */
        __builtin_prefetch(line->node.previous, 1);
        __builtin_prefetch(line->node.next, 1);
        memcpy(out, data_of(lines, shard, line) + slice.skip, slice.size);
        *was_prefetched |= line->used == 0;
        note_use(lines, line, slice.skip, slice.skip + slice.size);
        refresh(lines, shard, line, line->place == DIRTY);
        shard->counts.queries++;
        shard->counts.hits++;
    }
    pthread_mutex_unlock(&shard->lock);
    return hit;
}

void lines_count_query(struct lines *lines, uint64_t number)
{
    struct shard *shard = lock_shard(lines, number);
    shard->counts.queries++;
    shard->counts.hits += *find_link(lines, shard, number) != NULL;
    pthread_mutex_unlock(&shard->lock);
}

void lines_count_misses(struct lines *lines, uint64_t first, uint64_t end)
{
    struct shard *shard = lock_shard(lines, first);
    shard->counts.queries += end - first;
    pthread_mutex_unlock(&shard->lock);
}

enum line_state lines_peek(struct lines *lines, uint64_t number, void *out)
{
    struct shard *shard = lock_shard(lines, number);
    const struct line *line = *find_link(lines, shard, number);
    enum line_state state = state_of(line);
    if (line && out)
        memcpy(out, data_of(lines, shard, line), lines->line_size);
    pthread_mutex_unlock(&shard->lock);
    return state;
}

bool lines_store(struct lines *lines, uint64_t number, const void *bytes, uint32_t size,
                 enum line_state state, uint32_t used)
{
    struct shard *shard = lock_shard(lines, number);
    struct line *line = *find_link(lines, shard, number);
    if (!line && (line = take_free_line(lines, shard))) {
        *line = (struct line){.node = line->node, .number = number, .place = FREE};
        *find_link(lines, shard, number) = line;
    }
    if (line) {
        memcpy(data_of(lines, shard, line), bytes, size);
        line->used = used;
        refresh(lines, shard, line, state == LINE_DIRTY);
    }
    pthread_mutex_unlock(&shard->lock);
    return line;
}

void lines_patch(struct lines *lines, struct slice slice, const void *bytes)
{
    struct shard *shard = lock_shard(lines, slice.number);
    struct line *line = *find_link(lines, shard, slice.number);
    if (line) {
        uint8_t *inside = data_of(lines, shard, line) + slice.skip;
        if (bytes)
            memcpy(inside, bytes, slice.size);
        else
            memset(inside, 0, slice.size);
        refresh(lines, shard, line, line->place == DIRTY);
    }
    pthread_mutex_unlock(&shard->lock);
}

void lines_set_clean(struct lines *lines, uint64_t number)
{
    struct shard *shard = lock_shard(lines, number);
    struct line *line = *find_link(lines, shard, number);
    if (line)
        refresh(lines, shard, line, false);
    pthread_mutex_unlock(&shard->lock);
}

static void drop_by_sweeping(struct lines *lines, struct shard *shard, uint64_t first, uint64_t end,
                             enum line_state most)
{
    pthread_mutex_lock(&shard->lock);
    for (struct line *line = shard->lines; line < shard->lines + shard->touched; line++)
        if (line->place != FREE && line->number >= first && line->number < end &&
            state_of(line) <= most)
            discard(lines, shard, line);
    pthread_mutex_unlock(&shard->lock);
}

void lines_drop(struct lines *lines, uint64_t first, uint64_t end, enum line_state most)
{
    /* Sweeping past a line costs about an eighth of looking one up. */
    if (end - first > lines->shards[0].capacity * lines->shard_count / 8) {
        for (size_t i = 0; i < lines->shard_count; i++)
            drop_by_sweeping(lines, &lines->shards[i], first, end, most);
        return;
    }
    for (uint64_t number = first; number < end; number++) {
        struct shard *shard = lock_shard(lines, number);
        struct line *line = *find_link(lines, shard, number);
        if (line && state_of(line) <= most)
            discard(lines, shard, line);
        pthread_mutex_unlock(&shard->lock);
    }
}

/* The pages read as zeros afterwards, which is how lines_new found them. */
void lines_shed(struct lines *lines)
{
    struct shard *end = lines->shards + lines->shard_count;
    for (struct shard *shard = lines->shards; shard < end; shard++)
        pthread_mutex_lock(&shard->lock);
    bool is_shed = !*lines->dirty && !madvise(lines->memory, lines->memory_size, MADV_DONTNEED);
    for (struct shard *shard = lines->shards; shard < end; shard++) {
        for (enum place place = 0; is_shed && place < PLACES; place++) {
            list_init(&shard->lists[place]);
            shard->lengths[place] = shard->touched = 0;
        }
        pthread_mutex_unlock(&shard->lock);
    }
}

uint64_t lines_dirty_count(struct lines *lines)
{
    return *lines->dirty;
}

uint64_t lines_cold_room(struct lines *lines)
{
    struct shard *shard = lock_shard(lines, 0);
    uint64_t room = shard->capacity - shard->lengths[HOT] - shard->lengths[DIRTY];
    pthread_mutex_unlock(&shard->lock);
    return room * lines->shard_count;
}

static int compare_numbers(const void *a, const void *b)
{
    uint64_t x = *(const uint64_t *)a, y = *(const uint64_t *)b;
    return (x > y) - (x < y);
}

bool lines_list_dirty(struct lines *lines, uint64_t first, uint64_t end, uint64_t **numbers,
                      size_t *count)
{
    *numbers = NULL;
    *count = 0;
    bool listed = true;
    for (size_t i = 0; listed && i < lines->shard_count; i++) {
        struct shard *shard = &lines->shards[i];
        pthread_mutex_lock(&shard->lock);
        uint64_t *larger =
            realloc(*numbers, (*count + shard->lengths[DIRTY] + 1) * sizeof **numbers);
        listed = larger;
        if (larger) {
            *numbers = larger;
            LIST_EACH (node, &shard->lists[DIRTY])
                if (line_at(node)->number >= first && line_at(node)->number < end)
                    larger[(*count)++] = line_at(node)->number;
        }
        pthread_mutex_unlock(&shard->lock);
    }
    if (*count)
        qsort(*numbers, *count, sizeof **numbers, compare_numbers);
    return listed;
}

struct lines_counts lines_counts(struct lines *lines)
{
    struct lines_counts total = {0};
    for (struct shard *shard = lines->shards; shard < lines->shards + lines->shard_count; shard++) {
        pthread_mutex_lock(&shard->lock);
        total.queries += shard->counts.queries;
        total.hits += shard->counts.hits;
        pthread_mutex_unlock(&shard->lock);
    }
    return total;
}

void lines_move(struct lines *from, struct lines *to)
{
    struct shard *shard = from->shards;
    to->shards->counts = shard->counts;
    LIST_EACH (node, &shard->lists[COLD])
        lines_store(to, line_at(node)->number, data_of(from, shard, line_at(node)), from->line_size,
                    LINE_CLEAN, from->line_size);
}
