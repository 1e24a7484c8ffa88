#include "layer/head_bits.h"

#include "util/thread.h"

#include <stdlib.h>

enum { BUCKETS = 2048, MAX_DIRTY = 8192, MAX_CLEAN = 8192 }; /* 8 MiB at most. */

struct cached {
    struct cached *next;
    bool is_dirty, is_storing;
    struct stretch_bits held;
};

struct head_bits {
    struct map *map;
    pthread_mutex_t flushing;
    pthread_mutex_t lock; /* Guards the rest. */
    size_t count, dirty;
    atomic_size_t undurable; /* Those that are dirty or storing. */
    struct cached *buckets[BUCKETS];
};

struct head_bits *head_bits_new(struct map *map)
{
    struct head_bits *head = calloc(1, sizeof *head);
    if (!head)
        return NULL;
    head->map = map;
    pthread_mutex_init(&head->flushing, NULL);
    pthread_mutex_init(&head->lock, NULL);
    return head;
}

static void drop(struct head_bits *head, bool all)
{
    for (size_t i = 0; i < BUCKETS; i++)
        for (struct cached **link = &head->buckets[i], *cached; (cached = *link);) {
            if (!all && (cached->is_dirty || cached->is_storing)) {
                link = &cached->next;
                continue;
            }
            *link = cached->next;
            head->count--;
            free(cached);
        }
}

void head_bits_free(struct head_bits *head)
{
    if (head)
        drop(head, true);
    free(head);
}

static struct cached *find(const struct head_bits *head, uint64_t stretch)
{
    struct cached *cached = head->buckets[stretch % BUCKETS];
    while (cached && cached->held.stretch != stretch)
        cached = cached->next;
    return cached;
}

static struct cached *insert(struct head_bits *head, uint64_t stretch, const struct bits *bits)
{
    if (head->count >= head->undurable + MAX_CLEAN)
        drop(head, false);
    struct cached *cached = malloc(sizeof *cached), **bucket = &head->buckets[stretch % BUCKETS];
    if (!cached)
        return NULL;
    *cached = (struct cached){.next = *bucket, .held = {stretch, *bits}};
    head->count++;
    return *bucket = cached;
}

int head_bits_get(struct head_bits *head, uint64_t stretch, struct bits *bits, struct error *err)
{
    int rc = 0;
    pthread_mutex_lock(&head->lock);
    const struct cached *cached = find(head, stretch);
    if (cached)
        *bits = cached->held.bits;
    else if (!(rc = map_load(head->map, stretch, bits, err)) && map_may_hold(head->map, stretch))
        insert(head, stretch, bits);
    pthread_mutex_unlock(&head->lock);
    return rc;
}

static void make_dirty(struct head_bits *head, struct cached *cached)
{
    head->undurable += !cached->is_dirty && !cached->is_storing;
    head->dirty += !cached->is_dirty;
    cached->is_dirty = true;
}

int head_bits_add(struct head_bits *head, uint64_t stretch, const struct bits *blocks,
                  bool replaces_damage, struct error *err)
{
    struct bits stored, added = *blocks;
    int rc = map_reserve(head->map, stretch, err);
    pthread_mutex_lock(&head->lock);
    struct cached *cached = find(head, stretch);
    if (replaces_damage)
        stored = (struct bits){0};
    else if (!rc && !cached)
        rc = map_load(head->map, stretch, &stored, err);
    if (!rc && !cached && !(cached = insert(head, stretch, &stored)))
        rc = FAIL_MEMORY(err);
    if (!rc)
        bits_subtract(&added, &cached->held.bits);
    if (!rc && !bits_are_empty(&added)) {
        bits_unite(&cached->held.bits, &added);
        make_dirty(head, cached);
    }
    pthread_mutex_unlock(&head->lock);
    return rc;
}

bool head_bits_are_durable(struct head_bits *head, uint64_t first_stretch, uint64_t last_stretch)
{
    enum { MOST_TO_CHECK = 4 };
    if (!head->undurable)
        return true;
    bool are_durable = last_stretch - first_stretch < MOST_TO_CHECK;
    pthread_mutex_lock(&head->lock);
    for (uint64_t stretch = first_stretch; are_durable && stretch <= last_stretch; stretch++) {
        const struct cached *cached = find(head, stretch);
        are_durable = !cached || (!cached->is_dirty && !cached->is_storing);
    }
    pthread_mutex_unlock(&head->lock);
    return are_durable;
}

bool head_bits_are_many(struct head_bits *head)
{
    return head->undurable >= MAX_DIRTY;
}

/* Returns NULL without memory. */
static struct stretch_bits *begin_storing(struct head_bits *head, size_t *count)
{
    pthread_mutex_lock(&head->lock);
    struct stretch_bits *items = malloc((head->dirty + 1) * sizeof *items);
    for (size_t i = 0; items && head->dirty && i < BUCKETS; i++)
        for (struct cached *cached = head->buckets[i]; cached; cached = cached->next) {
            if (!cached->is_dirty)
                continue;
            items[(*count)++] = cached->held;
            cached->is_storing = true;
            cached->is_dirty = false;
            head->dirty--;
        }
    pthread_mutex_unlock(&head->lock);
    return items;
}

static void end_storing(struct head_bits *head, const struct stretch_bits *items, size_t count,
                        bool has_failed)
{
    pthread_mutex_lock(&head->lock);
    for (size_t i = 0; i < count; i++) {
        struct cached *cached = find(head, items[i].stretch);
        assert(cached && cached->is_storing);
        if (has_failed)
            make_dirty(head, cached);
        cached->is_storing = false;
        head->undurable -= !cached->is_dirty;
    }
    pthread_mutex_unlock(&head->lock);
}

int head_bits_flush(struct head_bits *head, struct block *data, bool *has_stored, struct error *err)
{
    size_t count = 0;
    if (!head->undurable)
        return block_flush(data, err);
    pthread_mutex_lock(&head->flushing);
    struct stretch_bits *items = begin_storing(head, &count);
    int rc = items ? block_flush(data, err) : FAIL_MEMORY(err);
    if (!rc && count)
        rc = map_store(head->map, items, count, true, err);
    if (items)
        end_storing(head, items, count, rc);
    pthread_mutex_unlock(&head->flushing);
    free(items);
    *has_stored = !rc && count;
    return rc;
}
