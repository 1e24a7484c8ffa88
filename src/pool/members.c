/* The life of a volume's JBOD on this server:
 *
 *     none --make--> closed --a client opens it--> open --its last client leaves--> unused
 *      ^               | ^                           ^                                |  |
 *      '-----drop------' |                           '--------a client opens it-------'  |
 *                        '------------------------- a moment later ----------------------'
 *
 * An open member costs threads, descriptors and memory. A closed one costs only its entry. */

#include "pool/internal.h"

#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

enum {
    LINGER_MS = 1000, /* A client that has lost its connection is usually back by then. */
    MAX_UNUSED = 16,
    TICK_MS = 500,
    IDLE_MS = 60000,
};

static struct store_options options_for(const struct pool *pool, const char *dir)
{
    return (struct store_options){.dir = dir, .stretch = true, .log = pool->server_options.log};
}

static int cover_with_chain(void *context, struct block *own, struct block **chain,
                            struct error *err)
{
    const struct entry *entry = context;
    return layers_open_chain(entry->pool->layers, &entry->volume, own, chain, err);
}

struct store_options members_options(struct entry *entry, const char *dir)
{
    struct store_options options = options_for(entry->pool, dir);
    options.cover = cover_with_chain;
    options.cover_context = entry;
    return options;
}

bool members_is_superseded(const struct pool *pool, const struct entry *entry)
{
    const struct outline *hint = &entry->record.hint;
    struct label label;
    return hint->count && era_of(hint->term) &&
           !files_peek_at_label(pool, &entry->volume, &label) &&
           era_of(label.term) < era_of(hint->term);
}

/* store_open would make a blank JBOD in the place of one that has vanished. */
static int open_member(struct pool *pool, struct entry *entry, struct error *err)
{
    if (entry->served)
        return 0;
    struct file_path dir = pool_path(pool, "members", &entry->volume);
    struct store_options options = members_options(entry, dir.text);
    struct served *served;
    if (access(file_path_of("%s/jbod.json", dir.text).text, F_OK))
        return FAIL_ERRNO(err, "cannot open %s/jbod.json", dir.text);
    if (served_open(&options, pool->server_options.lease_ms, options.log, &served, err))
        return error_nonzero(err->code);
    served->owner = entry;
    snprintf(served->title, sizeof served->title, "volume %s", entry->record.name);
    claim_inherit(&served->claim, entry->heard_at);
    pthread_mutex_lock(&pool->lock);
    entry->served = served;
    entry->size = served->size;
    entry->unused_since = now_ms();
    pthread_mutex_unlock(&pool->lock);
    routine_wake(&pool->housekeeper);
    return 0;
}

static int close_member(struct pool *pool, struct entry *entry, struct error *err)
{
    pthread_mutex_lock(&pool->lock);
    assert(entry->is_taken && !entry->users);
    struct served *served = entry->served;
    if (served) {
        entry->heard_at = claim_heard_at(&served->claim);
        entry->used = files_measure(pool, &entry->volume);
    }
    entry->served = NULL;
    pthread_mutex_unlock(&pool->lock);
    return served ? served_close(served, err) : 0;
}

static bool uses_jbod(void *served, struct connection *connection)
{
    return connection->served == served;
}

int members_evict(struct pool *pool, struct entry *entry, struct error *err)
{
    pthread_mutex_lock(&pool->lock);
    if (entry->users)
        server_dismiss(pool->server, uses_jbod, entry->served);
    while (entry->users)
        pthread_cond_wait(&pool->changed, &pool->lock);
    pthread_mutex_unlock(&pool->lock);
    return close_member(pool, entry, err);
}

static int discard_member(void *context, struct error *err)
{
    const struct entry *entry = context;
    return files_discard(entry->pool, pool_path(entry->pool, "members", &entry->volume).text, err);
}

int members_drop(struct pool *pool, struct entry *entry, bool is_moving, struct error *err)
{
    members_evict(pool, entry, err); /* Data that is about to go need not have been flushed. */
    int rc =
        layers_drop_volume(pool->layers, &entry->volume, is_moving, discard_member, entry, err);
    if (rc && !access(pool_path(pool, "members", &entry->volume).text, F_OK))
        return rc;
    pthread_mutex_lock(&pool->lock);
    pool->member_count -= entry->has_member;
    pool->discarded_bytes += entry->used;
    pool->discards++;
    entry->has_member = false;
    entry->size = entry->used = 0;
    pthread_mutex_unlock(&pool->lock);
    routine_wake(&pool->housekeeper);
    return rc;
}

/* It is made under another name, so that a member is either whole or absent. */
static int create_files(struct pool *pool, const struct entry *entry, uint64_t size,
                        struct error *err)
{
    struct file_path dir = pool_path(pool, "members", &entry->volume);
    struct file_path draft = file_path_of("%s" DRAFT_SUFFIX, dir.text);
    struct store_options options = options_for(pool, draft.text);
    struct store *store;
    files_plan_disks(size, &options);
    file_remove_directory(draft.text);
    int rc = store_open(&options, &store, err);
    if (!rc) {
        if (!store->description.checksums) /* A store does without them if it finds no room. */
            rc = FAIL(err, ENOSPC, "there is no room for the volume's checksums");
        store_close(store);
    }
    if (!rc && rename(draft.text, dir.text))
        rc = FAIL_ERRNO(err, "cannot create %s", dir.text);
    if (!rc && (rc = file_sync_parent(dir.text, err)))
        rename(dir.text, draft.text);
    if (rc)
        file_remove_directory(draft.text);
    return rc;
}

static int create_member(struct pool *pool, struct entry *entry, uint64_t size, struct error *err)
{
    pthread_mutex_lock(&pool->lock);
    bool has_place = pool->member_count++ < MAX_SERVER_MEMBERS;
    pthread_mutex_unlock(&pool->lock);
    int rc = has_place ? quota_check_room(pool, err)
                       : FAIL(err, ENOSPC, "a server keeps at most %d volumes", MAX_SERVER_MEMBERS);
    if (!rc)
        rc = create_files(pool, entry, size, err);
    uint64_t used = rc ? 0 : files_measure(pool, &entry->volume);
    pthread_mutex_lock(&pool->lock);
    pool->member_count -= rc != 0;
    entry->has_member = !rc;
    entry->size = rc ? 0 : size;
    entry->used = used;
    pthread_mutex_unlock(&pool->lock);
    return rc;
}

static int enlarge_member(struct pool *pool, struct entry *entry, uint64_t size, struct error *err)
{
    if (open_member(pool, entry, err))
        return err->code;
    if (entry->served->has_failed)
        return FAIL(err, EIO, "the volume's JBOD is out of service; see the server's log");
    if (size <= entry->size)
        return 0;
    struct file_path dir = pool_path(pool, "members", &entry->volume);
    struct store_options options = members_options(entry, dir.text);
    files_plan_disks(size, &options);
    options.grow = true;
    int rc = served_grow(entry->served, &options, err);
    pthread_mutex_lock(&pool->lock);
    entry->size = entry->served->size;
    pthread_mutex_unlock(&pool->lock);
    return rc;
}

int members_make(struct pool *pool, struct entry *entry, uint64_t size, struct error *err)
{
    bool has_vanished = entry->has_member &&
                        access(pool_path(pool, "members", &entry->volume).text, F_OK) &&
                        errno == ENOENT;
    if (has_vanished && members_drop(pool, entry, false, err))
        return err->code;
    if (entry->has_member && size <= entry->size)
        return 0;
    if (pool->options.is_witness && size > VOLUME_HEADER_SIZE)
        return FAIL(err, EPERM, "it was started with --witness, so it takes no data");
    return (entry->has_member ? enlarge_member : create_member)(pool, entry, size, err);
}

/* The caller holds `lock`. */
static int check_may_open(const struct pool *pool, const struct entry *entry, const char *identity,
                          struct error *err)
{
    if (catalog_check_right(pool, identity, entry ? entry->record.name : NULL, RIGHT_READ, err))
        return error_nonzero(err->code);
    assert(entry);
    if (!entry->has_member)
        return FAIL(err, ESTALE,
                    "the server has no member of the volume; run jbodctl pool repair, or attach "
                    "again if the volume was moved");
    if (entry->seizer)
        return FAIL(err, EBUSY, "the volume is held by %s", entry->seizer->who);
    return 0;
}

int members_connect(struct connection *connection, const struct id *volume,
                    struct ext_opened *opened, struct error *err)
{
    struct pool *pool = pool_of(connection);
    char identity[PSK_USER_SIZE] = "";
    if (pool->server_options.psk)
        psk_identify(pool->server_options.psk, &connection->key, identity);
    pthread_mutex_lock(&pool->lock);
    struct entry *entry = catalog_take(pool, volume);
    int rc = check_may_open(pool, entry, identity, err);
    if (!rc && (!entry->served || (entry->served->has_failed && !entry->users))) {
        pthread_mutex_unlock(&pool->lock);
        close_member(pool, entry, err); /* If it has failed, it gets another try. */
        if (members_is_superseded(pool, entry))
            rc = FAIL(err, ESTALE,
                      "the volume has been recovered from another copy; run jbodctl pool repair");
        else if (open_member(pool, entry, err))
            rc = err->code = EIO; /* To a client, other codes would mean a mistake of its own. */
        pthread_mutex_lock(&pool->lock);
    }
    if (!rc && !(rc = check_may_open(pool, entry, identity, err))) { /* The rules may be new. */
        entry->users++;
        connection_set_served(connection, entry->served,
                              catalog_right(pool, identity, entry->record.name));
    }
    if (entry)
        catalog_return(pool, entry);
    pthread_mutex_unlock(&pool->lock);
    *opened = (struct ext_opened){pool->id, (uint32_t)pool->server_options.lease_ms};
    return rc;
}

void members_disconnect(struct connection *connection)
{
    struct pool *pool = pool_of(connection);
    if (!connection->served)
        return;
    struct entry *entry = connection->served->owner;
    pthread_mutex_lock(&pool->lock);
    connection_set_served(connection, NULL, RIGHT_NONE);
    bool was_last = --entry->users == 0;
    entry->unused_since = now_ms();
    pthread_cond_broadcast(&pool->changed);
    pthread_mutex_unlock(&pool->lock);
    if (was_last)
        routine_wake(&pool->housekeeper);
}

/* Takes a member that is to be closed, or gives NULL. The caller holds `lock`. */
static struct entry *take_unused(struct pool *pool, bool *is_any_open)
{
    struct entry *oldest = NULL;
    size_t unused = 0;
    *is_any_open = false;
    for (size_t i = 0; i < pool->count; i++) {
        struct entry *entry = pool->entries[i];
        *is_any_open |= entry->served != NULL;
        if (!entry->served || entry->users || entry->is_taken)
            continue;
        unused++;
        if (!oldest || entry->unused_since < oldest->unused_since)
            oldest = entry;
    }
    if (!oldest || (unused <= MAX_UNUSED && now_ms() - oldest->unused_since < LINGER_MS))
        return NULL;
    oldest->is_taken = true;
    return oldest;
}

int64_t members_keep_house(void *argument)
{
    struct pool *pool = argument;
    bool is_any_open;
    pthread_mutex_lock(&pool->lock);
    unsigned discards = pool->discards;
    uint64_t discarded_bytes = pool->discarded_bytes;
    struct entry *entry = take_unused(pool, &is_any_open);
    pthread_mutex_unlock(&pool->lock);

    struct error err;
    if (entry && close_member(pool, entry, &err))
        log_line(pool->server_options.log, "volume %s: %s", entry->record.name, err.text);
    if (discards)
        files_tidy(pool);
    else
        files_restore_reserve(pool);

    pthread_mutex_lock(&pool->lock);
    pool->discards -= discards;
    pool->discarded_bytes -= discarded_bytes;
    if (entry)
        catalog_return(pool, entry);
    pthread_mutex_unlock(&pool->lock);
    if (pool->options.capacity && (!entry || discards)) /* Heartbeats report this figure. */
        quota_measure(pool);
    return entry ? 0 : is_any_open ? TICK_MS : IDLE_MS;
}
