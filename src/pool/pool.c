/* Opens and closes a pool server, and hands each request to the file that answers it. */

#include "pool/internal.h"

#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

static int answer_stay(struct pool_request *request, struct error *err)
{
    (void)request, (void)err;
    return 0;
}

static const struct {
    const char *name;
    int (*answer)(struct pool_request *request, struct error *err);
} OPERATIONS[] = {
    {"hello", answer_hello},   {"list", answer_list},   {"lock", answer_lock},
    {"unlock", answer_unlock}, {"seize", answer_seize}, {"record", answer_record},
    {"make", answer_make},     {"drop", answer_drop},   {"delete", answer_delete},
    {"call", answer_call},     {"await", answer_await}, {"fetch", answer_fetch},
    {"tell", answer_tell},     {"expel", answer_expel}, {"stay", answer_stay},
};

static int dispatch(struct pool_request *request, struct error *err)
{
    const char *name = request->fields ? json_text(request->fields, "op") : "hello";
    request->volume = json_id(request->fields, "volume");
    for (size_t i = 0; i < COUNT_OF(OPERATIONS); i++)
        if (strcmp(name, OPERATIONS[i].name) == 0)
            return OPERATIONS[i].answer(request, err);
    return FAIL(err, ENOTSUP, "the request '%.40s' is unknown to this release", name);
}

static int welcome(struct pool *pool, struct connection *connection, struct error *err)
{
    struct visitor *visitor = calloc(1, sizeof *visitor);
    if (!visitor)
        return FAIL_MEMORY(err);
    snprintf(visitor->who, sizeof visitor->who, "a client at %.100s", connection->peer.text);
    pthread_mutex_lock(&pool->lock);
    list_append(&pool->visitors, &visitor->node);
    pthread_mutex_unlock(&pool->lock);
    connection->visitor = visitor;
    return 0;
}

static int identify(struct connection *connection, char identity[PSK_USER_SIZE], struct error *err)
{
    struct pool *pool = pool_of(connection);
    const struct psk *psk = pool->server_options.psk;
    if (psk && !psk_identify(psk, &connection->key, identity))
        return FAIL(err, EPERM, "this key has left the key file");
    return connection->visitor ? 0 : welcome(pool, connection, err);
}

/* Returns false if the visitor has lapsed. */
static bool note_heard(struct pool *pool, struct visitor *visitor, int64_t heard_at)
{
    pthread_mutex_lock(&pool->lock);
    visitor->heard_at = heard_at;
    bool has_lapsed = visitor->has_lapsed;
    pthread_mutex_unlock(&pool->lock);
    return !has_lapsed;
}

static int work_on_layers(struct connection *connection, uint8_t *buffer, size_t *size,
                          struct error *err)
{
    char identity[PSK_USER_SIZE] = "";
    if (connection->served)
        return answer_layer(connection, NULL, identity, buffer, size, err);
    if (identify(connection, identity, err))
        return err->code;
    /* A heartbeat cannot overtake a slow request. */
    note_heard(pool_of(connection), connection->visitor, INT64_MAX);
    int rc = answer_layer(connection, connection->visitor, identity, buffer, size, err);
    note_heard(pool_of(connection), connection->visitor, now_ms());
    return rc;
}

static int answer(struct connection *connection, const char *text, size_t size, json_object **reply,
                  struct error *err)
{
    struct pool *pool = pool_of(connection);
    struct pool_request request = {.pool = pool, .connection = connection};
    if (identify(connection, request.identity, err))
        return err->code;
    if (size && json_parse_object(text, size, &request.fields, err))
        return FAIL_WITHIN(err, "bad request");
    request.visitor = connection->visitor;
    *reply = request.reply = json_object_new_object();
    int rc = *reply ? 0 : FAIL_MEMORY(err);
    if (!note_heard(pool, request.visitor, INT64_MAX))
        rc = FAIL(err, EIO, "this command was silent for a lease, and another took its lock");
    if (!rc)
        rc = dispatch(&request, err);
    note_heard(pool, request.visitor, now_ms());
    json_object_put(request.fields);
    if (rc)
        json_object_put(*reply);
    return rc;
}

static void disconnect(struct connection *connection)
{
    struct pool *pool = pool_of(connection);
    struct visitor *visitor = connection->visitor;
    members_disconnect(connection);
    if (!visitor)
        return;
    pthread_mutex_lock(&pool->lock);
    changes_release(pool, visitor);
    relay_release(pool, visitor);
    list_remove(&visitor->node);
    pthread_mutex_unlock(&pool->lock);
    view_release(visitor->view);
    free(visitor);
}

/* The volumes of a server share its disks, so a resync of one should yield to the users of all. */
static void amend_space(struct connection *connection, bool is_in_demand, struct jbod_space *space)
{
    enum { DEMAND_LASTS_MS = 600 }; /* Over two heartbeats. */
    struct pool *pool = pool_of(connection);
    const struct entry *entry = connection->served->owner;
    if (is_in_demand)
        pool->in_demand_until = now_ms() + DEMAND_LASTS_MS;
    space->is_in_demand = now_ms() < pool->in_demand_until;
    space->has_call = entry->calls;
    quota_amend_space(pool, space);
}

static int open_layers(struct pool *pool, struct error *err)
{
    struct layers_options options = {pool->options.dir, pool->server_options.lease_ms,
                                     &pool->in_demand_until, pool->server_options.log};
    struct id *volumes = calloc(pool->count + 1, sizeof *volumes);
    size_t count = 0;
    if (!volumes)
        return FAIL_MEMORY(err);
    for (size_t i = 0; i < pool->count; i++)
        if (pool->entries[i]->has_member)
            volumes[count++] = pool->entries[i]->volume;
    int rc = layers_open(&options, volumes, count, &pool->layers, err);
    free(volumes);
    return rc;
}

static void pool_free(struct pool *pool)
{
    routine_stop(&pool->housekeeper);
    layers_close(pool->layers);
    for (size_t i = 0; i < pool->count; i++)
        free(pool->entries[i]);
    if (pool->dir_fd >= 0)
        close(pool->dir_fd);
    free(pool->entries);
    free(pool->access);
    free(pool);
}

int pool_open(const struct pool_options *options, const struct server_options *server,
              struct pool **out, struct error *err)
{
    static const struct pool_hooks HOOKS = {members_connect, answer,       work_on_layers,
                                            disconnect,      quota_change, amend_space};
    assert(!options->capacity || options->capacity >= MIN_POOL_CAPACITY);
    assert(server->psk || !options->access_path);
    struct pool *pool = calloc(1, sizeof *pool);
    if (!pool)
        return FAIL_MEMORY(err);
    *pool = (struct pool){.options = *options,
                          .server_options = *server,
                          .boot = id_random(),
                          .dir_fd = -1,
                          .entries = calloc(MAX_ENTRIES, sizeof(struct entry *)),
                          .discards = 1 /* A crash may have left some. */};
    pool->server_options.hooks = &HOOKS;
    pool->server_options.pool = pool;
    pthread_mutex_init(&pool->lock, NULL);
    pthread_mutex_init(&pool->quota.measuring, NULL);
    pthread_cond_init(&pool->changed, NULL);
    list_init(&pool->visitors);
    list_init(&pool->calls);
    routine_init(&pool->housekeeper, members_keep_house, pool);

    int rc = pool->entries ? 0 : FAIL_MEMORY(err);
    if (rc || (options->access_path && access_load(options->access_path, &pool->access, err)) ||
        files_open(pool, err) || catalog_load(pool, err) || open_layers(pool, err) ||
        routine_start(&pool->housekeeper, err) ||
        server_open(&pool->server_options, &pool->server, err)) {
        pool_free(pool);
        return error_nonzero(err->code);
    }
    quota_measure(pool);
    *out = pool;
    return 0;
}

struct server *pool_server(struct pool *pool)
{
    return pool->server;
}

void pool_announce(struct pool *pool, log_sink log)
{
    pthread_mutex_lock(&pool->lock);
    size_t count = pool->member_count;
    pthread_mutex_unlock(&pool->lock);
    if (pool->is_new && !count)
        log_line(log, "created a new, empty pool in %s, as server %s", pool->options.dir,
                 id_format(&pool->id).text);
    else
        log_line(log, "the pool in %s has %zu volume%s, as server %s", pool->options.dir, count,
                 count == 1 ? "" : "s", id_format(&pool->id).text);
}

/* The pool's lock is held, so the connection's entry stays. */
static bool has_lost_a_right(void *context, struct connection *connection)
{
    const struct pool *pool = context;
    char identity[PSK_USER_SIZE] = "";
    if (!connection->served)
        return false; /* Each of its requests is judged afresh. */
    const struct entry *entry = connection->served->owner;
    enum right used = connection->right < RIGHT_WRITE ? RIGHT_READ : RIGHT_WRITE;
    psk_identify(pool->server_options.psk, &connection->key, identity);
    if (catalog_right(pool, identity, entry->record.name) >= used)
        return false;
    log_line(pool->server_options.log,
             "client %s port %u is dropped: it may no longer %s volume %s", connection->peer.host,
             connection->peer.port, right_name(used), entry->record.name);
    return true;
}

int pool_reload_access(struct pool *pool, struct error *err)
{
    struct access *fresh;
    assert(pool->options.access_path);
    int rc = access_load(pool->options.access_path, &fresh, err);
    if (rc)
        return rc;
    pthread_mutex_lock(&pool->lock);
    free(pool->access);
    pool->access = fresh;
    server_dismiss(pool->server, has_lost_a_right, pool);
    pthread_mutex_unlock(&pool->lock);
    return 0;
}

int pool_close(struct pool *pool, struct error *err)
{
    int rc = server_close(pool->server, err);
    routine_stop(&pool->housekeeper);
    for (size_t i = 0; i < pool->count; i++) {
        struct entry *entry = pool->entries[i];
        struct error failure;
        entry->is_taken = true;
        if (members_evict(pool, entry, &failure) && !rc)
            rc = FAIL(err, failure.code, "volume %s: %s", entry->record.name, failure.text);
    }
    pool_free(pool);
    return rc;
}
