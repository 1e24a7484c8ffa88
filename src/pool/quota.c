/* Keeps a pool within --capacity. Only the filesystem knows what a write takes, and asking it for
 * each would be slow. So every write is charged the most that it could take, and the files are
 * measured only when the charges no longer fit:
 *
 *     |------ measured ------|-- spent --|-- under way --|        | margin |
 *                            '--------- charged ---------'       limit   capacity
 *
 * A measurement takes in what has been spent. A write to space that is already allocated needs no
 * room, and labels and trims are never refused, so a full pool can still be used and emptied. */

#include "pool/internal.h"
#include "util/parse.h"

#include <sys/statvfs.h>

enum {
    MARGIN = MIB,         /* For the reserve, the folders, and records that are being replaced. */
    ENTRY_COST = 4 * KIB, /* A record in the catalog. */
    MEMBER_COST = 256 * KIB, /* What a new member may take before its first write. */
    MEASURE_INTERVAL_MS = 100,
    UNDER_WAY_PATIENCE_MS = 3000,
};

static uint64_t limit_of(const struct pool *pool)
{
    return pool->options.capacity - MARGIN;
}

static uint64_t room_left(const struct pool *pool)
{
    return limit_of(pool) - min_u64(limit_of(pool), pool->quota.measured);
}

/* The files of an open member are in the kernel's memory, so this waits for no disk. */
static uint64_t measure(struct pool *pool)
{
    struct quota *quota = &pool->quota;
    pthread_mutex_lock(&quota->measuring);
    uint64_t spent = quota->spent;
    pthread_mutex_lock(&pool->lock);
    uint64_t used = pool->discarded_bytes + pool->count * ENTRY_COST;
    for (size_t i = 0; i < pool->count; i++) {
        struct entry *entry = pool->entries[i];
        if (entry->served)
            entry->used = files_measure(pool, &entry->volume);
        used += entry->used;
    }
    pthread_mutex_unlock(&pool->lock);
    used += layers_room(pool->layers);
    quota->measured = used;
    quota->charged -= spent;
    quota->spent -= spent;
    quota->measured_at = now_ms();
    pthread_mutex_unlock(&quota->measuring);
    return used;
}

struct pool_room quota_measure(struct pool *pool)
{
    struct pool_room room = {measure(pool), INT64_MAX};
    struct statvfs system;
    if (!fstatvfs(pool->dir_fd, &system) && system.f_blocks)
        room.free = (uint64_t)system.f_bavail * system.f_frsize;
    if (pool->options.capacity)
        room.free = min_u64(room.free, room_left(pool));
    return room;
}

static int fail_as_full(const struct pool *pool, struct error *err)
{
    if (!pool->options.capacity)
        return FAIL(err, ENOSPC, "the pool's filesystem is full");
    return FAIL(err, ENOSPC,
                "the pool is full at its --capacity of %s; delete a snapshot or a volume, trim "
                "one, or raise that",
                size_format(pool->options.capacity).text);
}

int quota_check_room(struct pool *pool, struct error *err)
{
    return quota_measure(pool).free < MEMBER_COST ? fail_as_full(pool, err) : 0;
}

/* Whole blocks at both ends, and their sums, with a page of those at both ends. */
static uint64_t most_taken_by(const struct block_request *request)
{
    return request->length + request->length / 256 + 4 * (uint64_t)SUM_BLOCK;
}

static bool try_to_charge(struct pool *pool, uint64_t cost)
{
    uint64_t charged = atomic_fetch_add(&pool->quota.charged, cost) + cost;
    if (charged <= room_left(pool))
        return true;
    pool->quota.charged -= cost;
    return false;
}

static bool is_allocated(struct block *disks, const struct block_request *change)
{
    struct block_extent extent = {0};
    struct error ignored;
    for (uint64_t done = 0; done < change->length; done += extent.length) {
        struct block_request query = {.op = BLOCK_EXTENT,
                                      .offset = change->offset + done,
                                      .length = change->length - done,
                                      .inspection = {.extent = &extent, .by_allocation = true}};
        if (block_submit(disks, &query, &ignored) || extent.hole)
            return false;
    }
    return true;
}

/* Sets `*cost` to what has been charged. */
static int charge(struct pool *pool, struct store *store, const struct block_request *request,
                  uint64_t *cost, struct error *err)
{
    *cost = most_taken_by(request);
    if (try_to_charge(pool, *cost))
        return 0;
    bool needs_room = !is_allocated(store->block, request);
    if (needs_room || now_ms() - pool->quota.measured_at >= MEASURE_INTERVAL_MS)
        measure(pool);
    if (needs_room && try_to_charge(pool, *cost))
        return 0;
    *cost = 0;
    return needs_room ? fail_as_full(pool, err) : 0;
}

/* Scattered blocks may each need a block of sums too. */
int quota_charge_layer(struct pool *pool, uint64_t bytes, uint64_t *cost, struct error *err)
{
    *cost = pool->options.capacity && bytes ? 2 * bytes + 4 * (uint64_t)SUM_BLOCK : 0;
    if (!*cost || try_to_charge(pool, *cost))
        return 0;
    *cost = most_taken_by(&(struct block_request){.length = bytes});
    /* Those that are under way may turn out to take half of what they were charged. */
    for (int64_t until = now_ms() + UNDER_WAY_PATIENCE_MS;; sleep_ms(MEASURE_INTERVAL_MS)) {
        measure(pool);
        if (try_to_charge(pool, *cost))
            return 0;
        if (*cost > room_left(pool) || now_ms() >= until)
            break;
    }
    *cost = 0;
    return fail_as_full(pool, err);
}

int quota_change(struct connection *connection, const struct id *writer,
                 const struct block_request *request, struct error *err)
{
    struct pool *pool = pool_of(connection);
    struct store *store = connection->served->store;
    uint64_t cost = 0;
    bool is_free = !pool->options.capacity || request->op == BLOCK_TRIM ||
                   request->offset + request->length <= VOLUME_RECORDS_SIZE;
    if (!is_free && charge(pool, store, request, &cost, err))
        return err->code;
    int rc = store_change(store, writer, request, err);
    if (cost)
        pool->quota.spent += cost;
    return rc;
}

void quota_amend_space(const struct pool *pool, struct jbod_space *space)
{
    if (!pool->options.capacity)
        return;
    space->free_bytes =
        min_u64(space->knows_free ? space->free_bytes : UINT64_MAX, room_left(pool));
    space->knows_free = true;
}
