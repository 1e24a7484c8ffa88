/* The requests by which an admin changes a pool server. Each is small, can be repeated, and is
 * durable on return. jbodctl puts them together, across servers, into commands. */

#include "pool/internal.h"

#include <stdio.h>
#include <unistd.h>

/* For a name that the client has given, as opposed to one that it may not be allowed to know. The
 * caller holds `lock`. */
static int check_may_name(const struct pool_request *request, const char *name, struct error *err)
{
    if (volume_name_check(name, err))
        return err->code;
    if (catalog_right(request->pool, request->identity, name) < RIGHT_ADMIN)
        return FAIL(err, EPERM, "that needs the right 'admin' on %s, which this key lacks", name);
    return 0;
}

/* A host that dies closes no connection. */
static bool lapses(struct pool *pool, struct visitor *visitor)
{
    if (now_ms() - pool->server_options.lease_ms <= visitor->heard_at)
        return false;
    visitor->has_lapsed = true;
    changes_release(pool, visitor);
    return true;
}

static int lock_name(struct pool_request *request, const char *name, struct error *err)
{
    char *vacant = NULL;
    LIST_EACH (node, &request->pool->visitors) {
        struct visitor *visitor = CONTAINER_OF(node, struct visitor, node);
        bool is_own = visitor == request->visitor;
        for (size_t i = 0; i < MAX_NAME_LOCKS; i++) {
            if (strcmp(visitor->locked_names[i], name) == 0 && !lapses(request->pool, visitor))
                return is_own ? 0
                              : FAIL(err, EBUSY, "%s is being changed by %s", name, visitor->who);
            if (is_own && !*visitor->locked_names[i])
                vacant = visitor->locked_names[i];
        }
    }
    if (!vacant)
        return FAIL(err, EINVAL, "a connection locks at most %d names", MAX_NAME_LOCKS);
    snprintf(vacant, VOLUME_NAME_SIZE, "%s", name);
    return 0;
}

int answer_lock(struct pool_request *request, struct error *err)
{
    const char *name = json_text(request->fields, "name"), *who = json_text(request->fields, "who");
    pthread_mutex_lock(&request->pool->lock);
    if (*who)
        snprintf(request->visitor->who, sizeof request->visitor->who, "%s", who);
    int rc = check_may_name(request, name, err) ? err->code : lock_name(request, name, err);
    pthread_mutex_unlock(&request->pool->lock);
    return rc;
}

void changes_release(struct pool *pool, struct visitor *visitor)
{
    ASSERT_LOCKED(&pool->lock);
    memset(visitor->locked_names, 0, sizeof visitor->locked_names);
    for (size_t i = 0; i < pool->count; i++)
        if (pool->entries[i]->seizer == visitor)
            pool->entries[i]->seizer = NULL;
}

int answer_unlock(struct pool_request *request, struct error *err)
{
    (void)err;
    pthread_mutex_lock(&request->pool->lock);
    changes_release(request->pool, request->visitor);
    pthread_mutex_unlock(&request->pool->lock);
    return 0;
}

/* Takes the request's entry for an admin. With `name`, an entry that is absent is added under that
 * name, in memory only, and `*is_new` is set. */
static int take_entry(struct pool_request *request, const char *name, struct entry **entry,
                      bool *is_new, struct error *err)
{
    struct pool *pool = request->pool;
    if (id_is_none(&request->volume))
        return FAIL(err, EINVAL, "the request lacks a volume's id");
    pthread_mutex_lock(&pool->lock);
    *entry = catalog_take(pool, &request->volume);
    int rc = name ? check_may_name(request, name, err) : 0;
    if (!rc && (*entry || !name))
        rc = catalog_check_right(pool, request->identity, *entry ? (*entry)->record.name : NULL,
                                 RIGHT_ADMIN, err);
    if (rc && *entry)
        catalog_return(pool, *entry);
    if (!rc && !*entry && name && !(rc = catalog_insert(pool, &request->volume, entry, err))) {
        (*entry)->is_taken = *is_new = true;
        snprintf((*entry)->record.name, VOLUME_NAME_SIZE, "%s", name);
    }
    pthread_mutex_unlock(&pool->lock);
    return rc || *entry ? rc : FAIL(err, ESTALE, "the server has no such volume");
}

/* Returns `rc`. */
static int return_entry(struct pool *pool, struct entry *entry, bool is_gone, int rc)
{
    pthread_mutex_lock(&pool->lock);
    (is_gone ? catalog_remove : catalog_return)(pool, entry);
    pthread_mutex_unlock(&pool->lock);
    return rc;
}

int answer_seize(struct pool_request *request, struct error *err)
{
    struct pool *pool = request->pool;
    struct entry *entry;
    struct holder holder;
    int rc = take_entry(request, NULL, &entry, NULL, err);
    if (rc)
        return rc;
    pthread_mutex_lock(&pool->lock);
    if (entry_holder(entry, &holder))
        rc = FAIL(err, EBUSY, "it is attached by %s", holder.who.name);
    else if (entry->seizer && entry->seizer != request->visitor)
        rc = FAIL(err, EBUSY, "it is held by %s", entry->seizer->who);
    else
        entry->seizer = request->visitor;
    pthread_mutex_unlock(&pool->lock);
    struct error failure; /* A disk that cannot be flushed must not keep its volume from going. */
    if (!rc && members_evict(pool, entry, &failure))
        log_line(pool->server_options.log, "volume %s: %s", entry->record.name, failure.text);
    return return_entry(pool, entry, false, rc);
}

int answer_expel(struct pool_request *request, struct error *err)
{
    struct entry *entry;
    int rc = take_entry(request, NULL, &entry, NULL, err);
    if (rc)
        return rc;
    if (entry->served)
        claim_expel(&entry->served->claim);
    return return_entry(request->pool, entry, false, 0);
}

int answer_record(struct pool_request *request, struct error *err)
{
    struct pool *pool = request->pool;
    const char *name = json_text(request->fields, "name");
    uint64_t revision = min_u64(json_number(request->fields, "revision"), INT64_MAX);
    struct entry *entry;
    bool is_new = false;
    int rc = take_entry(request, name, &entry, &is_new, err);
    if (rc)
        return rc;

    struct record record = entry->record;
    struct outline hint;
    outline_parse(json_field(request->fields, "outline", json_type_object), &hint);
    bool has_newer_name = revision > record.revision;
    bool has_newer_hint = outline_is_newer(&hint, &record.hint);
    if (has_newer_name) {
        snprintf(record.name, sizeof record.name, "%s", name);
        record.revision = revision;
    }
    if (has_newer_hint)
        record.hint = hint;
    if (is_new && tombstone_exists(pool, &entry->volume))
        rc = FAIL(err, ESTALE, "the volume has been deleted");
    else if (is_new || has_newer_name || has_newer_hint)
        rc = record_save(pool, &entry->volume, &record, err);
    pthread_mutex_lock(&pool->lock);
    if (!rc)
        entry->record = record;
    pthread_mutex_unlock(&pool->lock);
    struct error ignored; /* Its data no longer counts. */
    if (!rc && has_newer_hint && members_is_superseded(pool, entry))
        members_evict(pool, entry, &ignored);
    return return_entry(pool, entry, rc && is_new, rc);
}

int answer_make(struct pool_request *request, struct error *err)
{
    uint64_t size = json_number(request->fields, "size");
    struct entry *entry;
    if (size < VOLUME_HEADER_SIZE || size > VOLUME_HEADER_SIZE + MAX_VOLUME_SIZE ||
        size % SUM_BLOCK)
        return FAIL(err, EINVAL, "a member has whole blocks of 4 KiB, from 1 MiB to 1 PiB more");
    int rc = take_entry(request, NULL, &entry, NULL, err);
    return rc ? rc
              : return_entry(request->pool, entry, false,
                             members_make(request->pool, entry, size, err));
}

/* The client judged the member by a label of that term. A writer that has started since may have
 * made it the only copy. */
static int check_term(const struct pool_request *request, const struct entry *entry,
                      struct error *err)
{
    struct label label;
    if (!json_field(request->fields, "term", json_type_int) || !entry->size ||
        files_peek_at_label(request->pool, &entry->volume, &label) ||
        label.term == json_number(request->fields, "term"))
        return 0;
    return FAIL(err, EBUSY, "another writer has started on that member, so it is not erased");
}

int answer_drop(struct pool_request *request, struct error *err)
{
    struct entry *entry;
    int rc = take_entry(request, NULL, &entry, NULL, err);
    if (rc)
        return rc;
    struct error ignored; /* Only with its clients gone can the label no longer change. */
    if (!(rc = check_term(request, entry, err)))
        members_evict(request->pool, entry, &ignored);
    if (!rc && !(rc = check_term(request, entry, err)))
        rc = members_drop(request->pool, entry, true, err);
    return return_entry(request->pool, entry, false, rc);
}

/* The tombstone decides. If the rest fails or is cut short, a repeat or the next start finishes. */
int answer_delete(struct pool_request *request, struct error *err)
{
    struct pool *pool = request->pool;
    struct entry *entry;
    bool is_new = false;
    int rc = take_entry(request, json_text(request->fields, "name"), &entry, &is_new, err);
    if (rc)
        return rc;
    if (!(rc = tombstone_save(pool, &entry->volume, err)) &&
        !(rc = members_drop(pool, entry, false, err)))
        unlink(pool_path(pool, "catalog", &entry->volume).text);
    if (!rc && !is_new)
        log_line(pool->server_options.log, "volume %s is deleted", entry->record.name);
    return return_entry(pool, entry, !rc || is_new, rc);
}
