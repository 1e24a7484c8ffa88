/* The volumes that a pool server knows, in memory, and who may see them. */

#include "pool/internal.h"

#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

size_t catalog_position(const struct pool *pool, const struct id *volume)
{
    size_t low = 0, high = pool->count;
    while (low < high) {
        size_t middle = low + (high - low) / 2;
        if (memcmp(&pool->entries[middle]->volume, volume, sizeof *volume) < 0)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

struct entry *catalog_find(struct pool *pool, const struct id *volume)
{
    ASSERT_LOCKED(&pool->lock);
    size_t at = catalog_position(pool, volume);
    return at < pool->count && id_equal(&pool->entries[at]->volume, volume) ? pool->entries[at]
                                                                            : NULL;
}

int catalog_insert(struct pool *pool, const struct id *volume, struct entry **entry,
                   struct error *err)
{
    assert(!catalog_find(pool, volume));
    if (pool->count == MAX_ENTRIES)
        return FAIL(err, ENOSPC, "a pool has at most %d volumes", MAX_ENTRIES);
    if (!(*entry = calloc(1, sizeof **entry)))
        return FAIL_MEMORY(err);
    (*entry)->pool = pool;
    (*entry)->volume = *volume;
    size_t at = catalog_position(pool, volume);
    memmove(pool->entries + at + 1, pool->entries + at,
            (pool->count++ - at) * sizeof(struct entry *));
    pool->entries[at] = *entry;
    return 0;
}

void catalog_remove(struct pool *pool, struct entry *entry)
{
    assert(catalog_find(pool, &entry->volume) == entry && entry->is_taken && !entry->served);
    size_t at = catalog_position(pool, &entry->volume);
    memmove(pool->entries + at, pool->entries + at + 1,
            (--pool->count - at) * sizeof(struct entry *));
    pool->member_count -= entry->has_member;
    free(entry);
    pthread_cond_broadcast(&pool->changed);
}

struct entry *catalog_take(struct pool *pool, const struct id *volume)
{
    struct entry *entry;
    while ((entry = catalog_find(pool, volume)) && entry->is_taken)
        pthread_cond_wait(&pool->changed, &pool->lock);
    if (entry)
        entry->is_taken = true;
    return entry;
}

void catalog_return(struct pool *pool, struct entry *entry)
{
    ASSERT_LOCKED(&pool->lock);
    assert(entry->is_taken);
    entry->is_taken = false;
    pthread_cond_broadcast(&pool->changed);
}

enum right catalog_right(const struct pool *pool, const char *identity, const char *name)
{
    return pool->access ? access_right(pool->access, identity, name) : RIGHT_ADMIN;
}

int catalog_check_right(const struct pool *pool, const char *identity, const char *name,
                        enum right needed, struct error *err)
{
    enum right right = name ? catalog_right(pool, identity, name) : RIGHT_NONE;
    if (right == RIGHT_NONE)
        return FAIL(err, ESTALE, "the server has no such volume, or none that this key may see");
    if (right < needed)
        return FAIL(err, EPERM, "that needs the right '%s' on %s, and this key has only '%s'",
                    right_name(needed), name, right_name(right));
    return 0;
}

uint64_t entry_holder(const struct entry *entry, struct holder *holder)
{
    return entry && entry->served ? claim_holder(&entry->served->claim, holder) : 0;
}

/* Data must stay within reach even if its name is lost. Another server's record corrects it. */
static void name_by_id(struct entry *entry)
{
    entry->record = (struct record){.revision = REVISION_NAMELESS};
    snprintf(entry->record.name, sizeof entry->record.name, "%s", id_format(&entry->volume).text);
}

static int load_record(struct pool *pool, const struct id *volume, struct error *err)
{
    struct record record;
    struct entry *entry;
    int rc = record_load(pool, volume, &record, err);
    if (rc && rc != EINVAL && rc != EIO && rc != EFBIG)
        return rc;
    if (rc) {
        log_line(pool->server_options.log, "%s; the record is ignored", err->text);
        return 0;
    }
    if ((rc = catalog_insert(pool, volume, &entry, err)))
        return rc;
    entry->record = record;
    return 0;
}

static int load_member(struct pool *pool, const struct id *volume, struct error *err)
{
    struct entry *entry = catalog_find(pool, volume);
    if (!entry) {
        if (catalog_insert(pool, volume, &entry, err))
            return error_nonzero(err->code);
        name_by_id(entry);
    }
    struct file_path dir = pool_path(pool, "members", volume);
    struct description description;
    struct error why; /* Opening the member will meet the same failure, and tell the client. */
    if (description_load(file_path_of("%s/jbod.json", dir.text).text, false, &description, &why))
        log_line(pool->server_options.log, "volume %s: %s", entry->record.name, why.text);
    else
        entry->size = description.disks * description.disk_size;
    entry->used = files_measure(pool, volume);
    entry->heard_at = now_ms(); /* Its holder may have been at work until this restart. */
    entry->has_member = true;
    pool->member_count++;
    return 0;
}

/* A crash can come between a tombstone and the removal of what it stands for. */
static int finish_deletions(struct pool *pool, struct error *err)
{
    for (size_t i = pool->count; i--;) {
        struct entry *entry = pool->entries[i];
        if (!tombstone_exists(pool, &entry->volume))
            continue;
        if (files_discard(pool, pool_path(pool, "members", &entry->volume).text, err))
            return err->code;
        unlink(pool_path(pool, "catalog", &entry->volume).text);
        entry->is_taken = true;
        catalog_remove(pool, entry);
    }
    return 0;
}

int catalog_load(struct pool *pool, struct error *err)
{
    pthread_mutex_lock(&pool->lock); /* Nobody else has the pool yet. */
    int rc = 0;
    if (files_each(pool, "catalog", load_record, err) ||
        files_each(pool, "members", load_member, err) || finish_deletions(pool, err))
        rc = error_nonzero(err->code);
    pthread_mutex_unlock(&pool->lock);
    return rc;
}
