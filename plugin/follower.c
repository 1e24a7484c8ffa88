#include "follower.h"

#include <stdlib.h>

enum { RETRY_MS = 50, LOOK_MS = 1000, LONGEST_REST_MS = 30000 };

struct shared_reader {
    struct reader *reader;
    atomic_uint users; /* The follower is one, until it has another reader. */
};

struct follower {
    struct block block;
    const struct parameters *parameters;
    struct id volume;
    struct snapshot_entry snapshot;
    atomic_bool stopping;
    atomic_bool has_missed; /* No copy had the snapshot for some request. */
    struct routine scout;
    int64_t rest_ms, searched_at; /* The scout's. */
    pthread_mutex_t lock;         /* Guards the next. */
    struct shared_reader *present;
};

static struct shared_reader *borrow(struct follower *self)
{
    pthread_mutex_lock(&self->lock);
    struct shared_reader *shared = self->present;
    shared->users++;
    pthread_mutex_unlock(&self->lock);
    return shared;
}

static void give_back(struct shared_reader *shared)
{
    if (--shared->users)
        return;
    reader_close(shared->reader);
    free(shared);
}

/* It never waits for a server, since the one to wait for may be the next reader's. */
static int open_shared(struct follower *self, struct census *census, struct volume *volume,
                       struct shared_reader **out, struct error *err)
{
    struct shared_reader *shared = calloc(1, sizeof *shared);
    if (!shared)
        return FAIL_MEMORY(err);
    shared->users = 1;
    int rc = reader_open(census, volume, &self->snapshot, 0, &shared->reader, err);
    if (rc)
        free(shared);
    else
        *out = shared;
    return rc;
}

size_t count_usable_copies(const struct reader_report *report)
{
    size_t usable = 0;
    for (size_t i = 0; i < report->count; i++)
        usable += !report->copies[i].trouble.code;
    return usable;
}

static bool uses(const struct reader_report *report, const struct address *address)
{
    for (size_t i = 0; i < report->count; i++)
        if (strcmp(report->copies[i].address.text, address->text) == 0)
            return !report->copies[i].trouble.code;
    return false;
}

static bool is_better(struct reader *reader, const struct reader_report *present)
{
    struct reader_report report;
    reader_report(reader, &report);
    for (size_t i = 0; i < report.count; i++)
        if (!report.copies[i].trouble.code && !uses(present, &report.copies[i].address))
            return true;
    return report.count < present->count &&
           count_usable_copies(&report) >= count_usable_copies(present);
}

static void adopt_if_better(struct follower *self, struct shared_reader *shared)
{
    struct reader_report present;
    struct error ignored;
    follower_report(self, &present);
    if (is_better(shared->reader, &present) && !reader_start(shared->reader, &ignored)) {
        pthread_mutex_lock(&self->lock);
        struct shared_reader *old = self->present;
        self->present = shared;
        pthread_mutex_unlock(&self->lock);
        shared = old;
    }
    give_back(shared);
}

/* The present copies are asked too, since every listed server may have been replaced by now. */
static void search(struct follower *self, const struct reader_report *present)
{
    struct address_list servers = self->parameters->pool;
    for (size_t i = 0; i < present->count && servers.count < MAX_POOL_SERVERS; i++)
        if (!present->copies[i].trouble.code)
            servers.items[servers.count++] = present->copies[i].address;
    struct census *census;
    struct volume *volume;
    struct shared_reader *shared;
    struct error ignored; /* The status shows the trouble of each copy. */
    if (census_open(&self->parameters->stack.target, &servers,
                    &(struct observer){.stopping = &self->stopping}, &census, &ignored))
        return;
    if (!census_find(census, id_format(&self->volume).text, &volume, &ignored) &&
        !open_shared(self, census, volume, &shared, &ignored))
        adopt_if_better(self, shared);
    census_close(census);
}

/* While some copy serves, the searches grow rare. They never end, since a server that has given up
 * its copy still answers pings. */
static int64_t scout(void *argument)
{
    struct follower *self = argument;
    struct reader_report present;
    follower_report(self, &present);
    size_t usable = count_usable_copies(&present);
    bool is_whole = usable == present.count;
    if (is_whole)
        self->rest_ms = 0;
    if (atomic_exchange(&self->has_missed, false) || !usable ||
        now_ms() - self->searched_at >= (is_whole ? LONGEST_REST_MS : self->rest_ms)) {
        search(self, &present);
        self->rest_ms = (int64_t)min_u64(2 * (uint64_t)self->rest_ms + LOOK_MS, LONGEST_REST_MS);
        self->searched_at = now_ms();
    }
    return LOOK_MS;
}

/* EINVAL means that the copies answer, and lack the snapshot. It has moved or is deleted, so that
 * is worth only the time of a few searches. */
static int submit(struct block *block, const struct block_request *request, struct error *err)
{
    struct follower *self = (struct follower *)block;
    const struct stack_options *options = &self->parameters->stack;
    int64_t began = now_ms();
    for (int64_t reached_at = began;; sleep_ms(RETRY_MS)) {
        struct shared_reader *shared = borrow(self);
        int rc = block_submit(reader_block(shared->reader), request, err);
        give_back(shared);
        if (rc == EINVAL)
            self->has_missed = true;
        if (rc == ENOTCONN)
            reached_at = now_ms();
        else if (rc != EINVAL ||
                 now_ms() - reached_at >= 4 * (options->target.timeout_ms + LOOK_MS))
            return rc;
        if (self->stopping || now_ms() - began >= options->reconnect_ms)
            return rc;
    }
}

static unsigned traits(struct block *block)
{
    (void)block;
    return BLOCK_LIVE | BLOCK_ANSWERS | BLOCK_BYTEWISE;
}

static void close_follower(struct block *block)
{
    struct follower *self = (struct follower *)block;
    self->stopping = true;
    routine_stop(&self->scout);
    give_back(self->present);
    free(self);
}

int follower_open(struct census *census, struct volume *volume,
                  const struct snapshot_entry *snapshot, const struct parameters *parameters,
                  struct follower **out, struct error *err)
{
    static const struct block_ops OPS = {.submit = submit,
                                         .traits = traits,
                                         .close = close_follower,
                                         .trusted_until = block_always_trusted};
    struct follower *self = calloc(1, sizeof *self);
    if (!self)
        return FAIL_MEMORY(err);
    self->block = (struct block){&OPS, snapshot->size};
    self->parameters = parameters;
    self->volume = volume->id;
    self->snapshot = *snapshot;
    self->searched_at = now_ms();
    pthread_mutex_init(&self->lock, NULL);
    routine_init(&self->scout, scout, self);
    int rc = open_shared(self, census, volume, &self->present, err);
    if (rc)
        free(self);
    else
        *out = self;
    return rc;
}

int follower_start(struct follower *self, struct error *err)
{
    return reader_start(self->present->reader, err) ? err->code : routine_start(&self->scout, err);
}

struct block *follower_block(struct follower *self)
{
    return &self->block;
}

/* Under the lock, so that the caller is never the one to close a reader, which takes I/O. */
void follower_report(struct follower *self, struct reader_report *report)
{
    pthread_mutex_lock(&self->lock);
    reader_report(self->present->reader, report);
    pthread_mutex_unlock(&self->lock);
}

atomic_bool *follower_stopping(struct follower *self)
{
    return &self->stopping;
}
