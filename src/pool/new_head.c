/* Gives an open member a new, empty head. To its clients it stays the same JBOD: the new one gets
 * the old one's identity, last writer and header, and requests only wait for a moment. */
#include "pool/internal.h"

#include "layer/content.h"
#include <unistd.h>

/* A later call finds it made, and only has to follow a growth of the member. */
static int open_next(const struct served *served, const char *dir, struct store **next,
                     struct error *err)
{
    struct store_options options = {.dir = dir,
                                    .grow = true,
                                    .stretch = true,
                                    .identity = store_identity(served->store),
                                    .log = served->store->log};
    files_plan_disks(served->size, &options);
    if (store_open(&options, next, err))
        return error_nonzero(err->code);
    if ((*next)->description.checksums)
        return 0;
    store_close(*next);
    return FAIL(err, ENOSPC, "there is no room for the volume's checksums");
}

/* A damaged page stays damaged. */
static int copy_header(struct store *old, struct store *next, struct error *err)
{
    uint8_t page[HEADER_PAGE];
    for (uint64_t at = 0; at < VOLUME_RECORDS_SIZE; at += HEADER_PAGE) {
        int rc = block_do(old->block, BLOCK_READ, at, sizeof page, page, err);
        if ((rc && !block_is_unreadable(rc)) ||
            block_do(next->block, rc ? BLOCK_SPOIL : BLOCK_WRITE, at, sizeof page, page, err))
            return err->code;
    }
    struct history_record history = history_get(&old->history);
    if (history_set_writer(&next->history, &history.writer, err))
        return err->code;
    return block_flush(next->block, err);
}

static int prepare(struct served *served, struct head_change *change, struct error *err)
{
    struct entry *entry = served->owner;
    struct store *next;
    if (!served->store)
        return FAIL(err, EIO, "the volume's JBOD is out of service; see the server's log");
    if (change->keeps_old && store_is_examining(served->store))
        return FAIL(err, EBUSY, "the server is still examining what a crash left");
    if (layers_plan_head(entry->pool->layers, change, err) || change->is_ready)
        return change->is_ready ? 0 : err->code;
    int rc = change->keeps_old ? quota_check_room(entry->pool, err) : 0;
    if (!rc && !(rc = open_next(served, change->dir.text, &next, err))) {
        rc =
            copy_header(served->store, next, err); /* That takes its room, and the writer's sync. */
        store_close(next);
    }
    if (rc || (rc = layers_ready_head(entry->pool->layers, change, err)))
        file_remove_directory(change->dir.text);
    return rc;
}

static int swap(struct served *served, const struct head_change *change, struct error *err)
{
    struct entry *entry = served->owner;
    struct file_path dir = pool_path(entry->pool, "members", &entry->volume);
    struct store_options options = members_options(entry, dir.text);
    struct store *next;
    struct error failure;
    if (open_next(served, change->dir.text, &next, err))
        return error_nonzero(err->code);
    int rc = served_pause(served, err);
    bool is_paused = !rc;
    if (!rc)
        rc = copy_header(served->store, next, err);
    store_close(next);
    if (!rc) {
        served_close_store(served);
        rc = layers_swap_head(entry->pool->layers, change, err);
    }
    if (is_paused && served_resume(served, &options, &failure))
        return FAIL(err, EIO, "%s", failure.text);
    return rc;
}

/* It is the old head, or a new one that was not used. The next start would remove it too. */
static void discard_leftover(struct pool *pool, const struct head_change *change)
{
    struct error ignored;
    uint64_t room = content_measure(change->dir.text);
    if (files_discard(pool, change->dir.text, &ignored))
        return;
    pthread_mutex_lock(&pool->lock);
    pool->discarded_bytes += room;
    pool->discards++;
    pthread_mutex_unlock(&pool->lock);
    routine_wake(&pool->housekeeper);
}

int member_replace_head(struct served *served, struct head_change *change, bool only_prepares,
                        struct error *err)
{
    struct entry *entry = served->owner;
    pthread_mutex_lock(&served->reopening);
    int rc = prepare(served, change, err);
    /* A rollback has been decided by now, and no holder can start until it is done. */
    if (!change->keeps_old && files_spend_reserve(entry->pool, rc))
        rc = prepare(served, change, err);
    if (!rc && !only_prepares) {
        rc = swap(served, change, err);
        if (!change->keeps_old && served->store)
            discard_leftover(entry->pool, change);
    }
    pthread_mutex_unlock(&served->reopening);
    return rc;
}
