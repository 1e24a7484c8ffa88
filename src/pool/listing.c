/* Tells a client what this server is, and which volumes it knows. No member is opened for that. */

#include "pool/internal.h"

enum { PAGE_ROWS = 256 }; /* Even with the longest rosters, so many fit in one reply. */

int answer_hello(struct pool_request *request, struct error *err)
{
    (void)err;
    struct pool *pool = request->pool;
    json_object *reply = request->reply;
    struct pool_room room = quota_measure(pool);
    uint64_t promised = 0, unwritten = 0;
    pthread_mutex_lock(&pool->lock);
    for (size_t i = 0; i < pool->count; i++) {
        const struct entry *entry = pool->entries[i];
        uint64_t size = entry->size - min_u64(entry->size, VOLUME_HEADER_SIZE);
        promised += size;
        unwritten += size - min_u64(size, entry->used);
    }
    json_put_number(reply, "members", pool->member_count);
    pthread_mutex_unlock(&pool->lock);
    json_put_number(reply, "version", POOL_PROTOCOL_VERSION);
    json_put_id(reply, "server", &pool->id);
    json_put_id(reply, "boot", &pool->boot);
    json_put_flag(reply, "witness", pool->options.is_witness);
    json_put_number(reply, "lease_ms", (uint64_t)pool->server_options.lease_ms);
    json_put_number(reply, "used", room.used);
    json_put_number(reply, "free", room.free);
    json_put_number(reply, "promised", promised);
    json_put_number(reply, "unwritten", unwritten);
    return 0;
}

/* What a row says, copied so that its label can be read without the lock. */
struct row {
    struct id volume;
    struct record record;
    enum right right;
    bool has_member;
    uint64_t size, used;
    int64_t heard_at;
    struct holder holder;
};

/* The caller holds `lock`. Returns false if the client may not see the entry. */
static bool copy_row(const struct pool_request *request, const struct entry *entry, struct row *row)
{
    enum right right = catalog_right(request->pool, request->identity, entry->record.name);
    if (right == RIGHT_NONE)
        return false;
    *row = (struct row){entry->volume,
                        entry->record,
                        right,
                        entry->has_member,
                        entry->size,
                        entry->used,
                        .heard_at = entry->heard_at};
    if (entry->served) {
        row->used = files_measure(request->pool, &entry->volume);
        bool is_held = entry_holder(entry, &row->holder);
        row->heard_at = (is_held ? claim_heard_at : claim_seen_at)(&entry->served->claim);
    }
    return true;
}

static int put_row(const struct pool_request *request, struct row *row, json_object *rows,
                   struct error *err)
{
    json_object *object = json_append(rows, json_object_new_object());
    json_put_id(object, "volume", &row->volume);
    json_put_text(object, "name", row->record.name);
    json_put_number(object, "revision", row->record.revision);
    json_put_text(object, "right", right_name(row->right));
    struct label label;
    int rc = row->has_member ? files_peek_at_label(request->pool, &row->volume, &label) : ENOENT;
    if (rc != ENOENT) {
        json_object *member = json_put(object, "member", json_object_new_object());
        json_put_number(member, "size", row->size);
        json_put_number(member, "used",
                        row->used + layers_room_of(request->pool->layers, &row->volume));
        json_put_number(member, "silent_ms",
                        row->heard_at ? (uint64_t)(now_ms() - row->heard_at) : INT32_MAX);
        if (*row->holder.who.name)
            json_put_text(member, "holder", row->holder.who.name);
        if (!rc && row->size) { /* Without its description it cannot be opened. */
            json_put_id(member, "id", &label.member);
            json_put_number(member, "term", label.term);
            json_put_number(member, "events", label.events);
        }
    }
    if (!rc && (!row->record.hint.count || era_of(label.term) >= era_of(row->record.hint.term)))
        outline_of_label(&label, &row->record.hint);
    return json_put(object, "outline", outline_format(&row->record.hint)) ? 0 : FAIL_MEMORY(err);
}

/* For volumes that another server has named: gives this server's row, or its tombstone. */
static int list_by_id(struct pool_request *request, json_object *ids, json_object *rows,
                      struct error *err)
{
    struct pool *pool = request->pool;
    json_object *deleted = json_put(request->reply, "deleted", json_object_new_array());
    if (json_length(ids) > PAGE_ROWS)
        return FAIL(err, EOVERFLOW, "a request names at most %d volumes", PAGE_ROWS);
    for (size_t i = 0; i < json_length(ids); i++) {
        const char *text = json_object_get_string(json_object_array_get_idx(ids, i));
        struct id volume;
        struct row row;
        if (!text || !id_parse(text, &volume))
            return FAIL(err, EINVAL, "a volume's id has 32 hexadecimal digits");
        pthread_mutex_lock(&pool->lock);
        const struct entry *entry = catalog_find(pool, &volume);
        bool is_shown = entry && copy_row(request, entry, &row);
        pthread_mutex_unlock(&pool->lock);
        if (is_shown && put_row(request, &row, rows, err))
            return err->code;
        if (!is_shown && tombstone_exists(pool, &volume) &&
            !json_append(deleted, json_object_new_string(id_format(&volume).text)))
            return FAIL_MEMORY(err);
    }
    return 0;
}

/* Copies the first row after the id in `row`. An empty `name` stands for any. */
static bool copy_next_row(const struct pool_request *request, const char *name, struct row *row)
{
    struct pool *pool = request->pool;
    bool is_found = false;
    pthread_mutex_lock(&pool->lock);
    for (size_t i = catalog_position(pool, &row->volume); !is_found && i < pool->count; i++) {
        const struct entry *entry = pool->entries[i];
        is_found = !id_equal(&entry->volume, &row->volume) &&
                   (!*name || strcmp(name, entry->record.name) == 0) &&
                   copy_row(request, entry, row);
    }
    pthread_mutex_unlock(&pool->lock);
    return is_found;
}

int answer_list(struct pool_request *request, struct error *err)
{
    json_object *rows = json_put(request->reply, "volumes", json_object_new_array());
    json_object *ids = json_field(request->fields, "volumes", json_type_array);
    if (!rows)
        return FAIL_MEMORY(err);
    if (ids)
        return list_by_id(request, ids, rows, err);
    struct row row = {.volume = json_id(request->fields, "after")};
    while (json_length(rows) < PAGE_ROWS &&
           copy_next_row(request, json_text(request->fields, "name"), &row))
        if (put_row(request, &row, rows, err))
            return err->code;
    if (json_length(rows) == PAGE_ROWS)
        json_put_id(request->reply, "after", &row.volume);
    return 0;
}
