/* There is no thread of its own. Whoever finds the way free sends what is queued, and any thread
 * with a ticket in a batch may read its replies: the sender may be away, waiting on another link.
 */
#include "link/batch.h"

#include "link/exchange.h"
#include "util/numbers.h"

enum { MAX_WRITE = 16 * KIB, MAX_TICKETS = 16, MAX_BYTES = 64 * KIB };
enum { NEAR_US = 300, NEAR_BATCHES = 2, FAR_BATCHES = 16, MAX_WAIT_US = 5000, TRIP_PERIOD = 1024 };
/* `slowness` is the share of recent replies that were slow, out of ALL_SLOW. */
enum { ALL_SLOW = 1 << 16, TOO_SLOW = ALL_SLOW / 8, SLOWNESS_MEMORY = 64 };

enum stage { QUEUED, ATTENDED, UNATTENDED, DONE };

struct batch {
    struct lane *lane;
    struct ticket *tickets[MAX_TICKETS];
    size_t count;
    int64_t sent_us, sent_at;
};

struct ticket {
    struct list node;
    const struct block_request *request;
    struct error *err;
    int rc;
    enum stage stage;
    bool is_asleep;
    sem_t bell;
    struct batch *batch;
    struct batch own_batch; /* Used if it is the first of one. */
};

/* Bells are rung once the lock is free, or their threads would wake only to wait for it. */
struct bells {
    sem_t *due[MAX_TICKETS + 1];
    size_t count;
};

static struct ticket *ticket_at(struct list *node)
{
    return CONTAINER_OF(node, struct ticket, node);
}

static bool rouse(struct ticket *ticket, struct bells *bells)
{
    if (!ticket->is_asleep)
        return false;
    ticket->is_asleep = false;
    bells->due[bells->count++] = &ticket->bell;
    return true;
}

static bool is_slow(const struct batcher *self)
{
    return self->slowness > TOO_SLOW;
}

/* A batch whose threads are all away may be long in returning, so others do not wait for it. */
static bool way_is_free(const struct batcher *self, const struct ticket *ticket)
{
    unsigned ahead = self->under_way - (ticket->request->meanwhile ? 0 : self->unattended);
    return is_slow(self) || ahead < (self->trip_us <= NEAR_US ? NEAR_BATCHES : FAR_BATCHES);
}

static int64_t next_departure(const struct batcher *self)
{
    int64_t gap = self->trip_us <= NEAR_US ? MAX_WAIT_US : self->trip_us / FAR_BATCHES;
    return self->departed_us + (gap < MAX_WAIT_US ? gap : MAX_WAIT_US);
}

/* Sees to it that some thread will send what is queued. */
static void unlock_and_ring(struct batcher *self, struct bells *bells)
{
    LIST_EACH (node, &self->queue) {
        struct ticket *ticket = ticket_at(node);
        if ((!self->timekeeper || way_is_free(self, ticket)) && rouse(ticket, bells))
            break;
    }
    pthread_mutex_unlock(&self->lock);
    for (size_t i = 0; i < bells->count; i++)
        sem_post(bells->due[i]);
}

static void set_stage(struct batch *batch, enum stage stage)
{
    for (size_t i = 0; i < batch->count; i++)
        batch->tickets[i]->stage = stage;
}

static void board(struct batcher *self, struct batch *batch, struct ticket *ticket)
{
    list_remove(&ticket->node);
    if (self->timekeeper == ticket)
        self->timekeeper = NULL;
    ticket->batch = batch;
    ticket->stage = ATTENDED;
    /* With the writes first, neither side can be stuck sending while the other is too. */
    size_t at = batch->count++;
    for (; at && ticket->request->op == BLOCK_WRITE &&
           batch->tickets[at - 1]->request->op != BLOCK_WRITE;
         at--)
        batch->tickets[at] = batch->tickets[at - 1];
    batch->tickets[at] = ticket;
}

static void fill(struct batcher *self, struct ticket *first)
{
    struct batch *batch = &first->own_batch;
    batch->count = 0;
    board(self, batch, first);
    for (uint64_t bytes = first->request->length;
         !is_slow(self) && batch->count < MAX_TICKETS && !list_is_empty(&self->queue) &&
         (bytes += ticket_at(self->queue.next)->request->length) <= MAX_BYTES;)
        board(self, batch, ticket_at(self->queue.next));
    self->under_way++;
    self->departed_us = now_us();
}

static void arm(struct link *link, const struct batch *batch)
{
    const atomic_bool *dispensable = NULL;
    for (size_t i = 0; i < batch->count && !(dispensable && *dispensable); i++)
        if (batch->tickets[i]->request->dispensable)
            dispensable = batch->tickets[i]->request->dispensable;
    exchange_arm(link, batch->lane, dispensable);
}

/* Requests that were not to blame are told that the link broke, so that they are tried again. */
static void fail_from(struct link *link, const struct batch *batch, size_t first)
{
    for (size_t i = first; i < batch->count; i++)
        if (!batch->tickets[i]->rc)
            batch->tickets[i]->rc = link_check(link, batch->tickets[i]->err);
}

static bool send_batch(struct batcher *self, struct batch *batch)
{
    struct link *link = self->lanes->link;
    struct error unused;
    bool is_sent = (batch->lane = pool_take(self->lanes, &unused));
    batch->sent_us = now_us();
    batch->sent_at = lease_clock_ms();
    if (is_sent)
        arm(link, batch);
    for (size_t i = 0; is_sent && i < batch->count; i++) {
        struct ticket *ticket = batch->tickets[i];
        unsigned how = EXCHANGE_TIMED | (i + 1 < batch->count ? EXCHANGE_MORE : 0);
        is_sent =
            !(ticket->rc = exchange_send(link, batch->lane, ticket->request, how, ticket->err));
    }
    if (!is_sent)
        fail_from(link, batch, 0);
    return is_sent;
}

/* Returns how many replies were slow. */
static unsigned receive_batch(struct link *link, const struct batch *batch)
{
    unsigned slow = 0;
    arm(link, batch);
    for (size_t i = 0; i < batch->count; i++) {
        struct ticket *ticket = batch->tickets[i];
        ticket->rc = exchange_receive(link, batch->lane, ticket->request, ticket->err);
        slow += batch->lane->was_slow;
        if (!ticket->rc) {
            link_renew(link, batch->sent_at);
        } else if (link->broken) {
            fail_from(link, batch, i + 1);
            break;
        }
    }
    return slow;
}

static void note_trip(struct batcher *self, const struct batch *batch, unsigned slow)
{
    for (size_t i = 0; i < batch->count; i++)
        self->slowness +=
            (i < slow ? ALL_SLOW / SLOWNESS_MEMORY : 0) - self->slowness / SLOWNESS_MEMORY;
    int64_t trip = now_us() - batch->sent_us;
    if (self->trips++ % TRIP_PERIOD == 0) {
        self->trip_us = self->next_trip_us;
        self->next_trip_us = INT64_MAX;
    }
    self->next_trip_us = trip < self->next_trip_us ? trip : self->next_trip_us;
    self->trip_us = trip < self->trip_us ? trip : self->trip_us;
}

/* Called without the lock, by the thread that attends the batch. */
static void finish(struct batcher *self, struct batch *batch, bool is_sent)
{
    unsigned slow = is_sent ? receive_batch(self->lanes->link, batch) : 0;
    if (batch->lane)
        pool_return(self->lanes, batch->lane);
    struct bells bells = {.count = 0};
    pthread_mutex_lock(&self->lock);
    self->under_way--;
    note_trip(self, batch, slow);
    set_stage(batch, DONE);
    for (size_t i = 0; i < batch->count; i++)
        rouse(batch->tickets[i], &bells);
    unlock_and_ring(self, &bells);
}

/* Called and returns with the lock held. */
static void go_away(struct batcher *self, struct ticket *ticket, bool has_sent)
{
    struct bells bells = {.count = 0};
    if (has_sent) {
        set_stage(ticket->batch, UNATTENDED);
        self->unattended++;
        for (size_t i = 0; i < ticket->batch->count && !rouse(ticket->batch->tickets[i], &bells);)
            i++;
    }
    unlock_and_ring(self, &bells);
    ticket->request->meanwhile(ticket->request->context);
    pthread_mutex_lock(&self->lock);
}

/* Called and returns with the lock held. */
static void doze(struct batcher *self, struct ticket *ticket)
{
    bool keeps_time = ticket->stage == QUEUED && !self->timekeeper;
    int64_t until = keeps_time ? next_departure(self) : NO_DEADLINE;
    if (keeps_time)
        self->timekeeper = ticket;
    ticket->is_asleep = true;
    pthread_mutex_unlock(&self->lock);
    bool was_rung = semaphore_wait_until_us(&ticket->bell, until);
    pthread_mutex_lock(&self->lock);
    if (!was_rung && !ticket->is_asleep) { /* The bell is about to ring, and must outlive that. */
        pthread_mutex_unlock(&self->lock);
        semaphore_wait_until_us(&ticket->bell, NO_DEADLINE);
        pthread_mutex_lock(&self->lock);
    }
    ticket->is_asleep = false;
    if (self->timekeeper == ticket)
        self->timekeeper = NULL;
}

int batcher_submit(struct batcher *self, const struct block_request *request, struct error *err)
{
    struct ticket ticket = {.request = request, .err = err};
    sem_init(&ticket.bell, 0, 0);
    pthread_mutex_lock(&self->lock);
    list_append(&self->queue, &ticket.node);
    for (bool has_errand = request->meanwhile; ticket.stage != DONE;) {
        bool departs = ticket.stage == QUEUED &&
                       (way_is_free(self, &ticket) || now_us() >= next_departure(self));
        bool is_sent = true;
        if (departs) {
            fill(self, &ticket);
            unlock_and_ring(self, &(struct bells){.count = 0});
            is_sent = send_batch(self, ticket.batch);
            if (!is_sent || !has_errand) {
                finish(self, ticket.batch, is_sent);
                return ticket.rc;
            }
            pthread_mutex_lock(&self->lock);
        }
        if (has_errand) {
            has_errand = false;
            go_away(self, &ticket, departs);
        } else if (ticket.stage == UNATTENDED) {
            set_stage(ticket.batch, ATTENDED);
            self->unattended--;
            pthread_mutex_unlock(&self->lock);
            finish(self, ticket.batch, true);
            return ticket.rc;
        } else {
            doze(self, &ticket);
        }
    }
    pthread_mutex_unlock(&self->lock);
    return ticket.rc;
}

bool batcher_takes(const struct batcher *self, const struct block_request *request)
{
    if (!(self->lanes->link->info.flags & EXT_TIMES))
        return false;
    if (request->op == BLOCK_READ)
        return request->length <= EXT_MAX_TRANSFER;
    return request->op == BLOCK_WRITE && !request->fua && request->length <= MAX_WRITE;
}

void batcher_init(struct batcher *self, struct lane_pool *lanes)
{
    *self = (struct batcher){.lanes = lanes, .trip_us = INT64_MAX, .next_trip_us = INT64_MAX};
    pthread_mutex_init(&self->lock, NULL);
    list_init(&self->queue);
}
