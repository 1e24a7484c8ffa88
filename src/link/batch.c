/* The batcher has no thread of its own, since handing a request to one would cost two wake-ups.
 * The threads that submit requests do the work. Each has a `struct waiter` on its stack:
 *
 *              some thread puts it            the attendant has read
 *              in a batch                     the batch's replies
 *     QUEUED ---------------------> ATTENDED ------------------------> DONE
 *                                    |    ^
 *          the sender leaves to do   |    |   any thread with a request in
 *          its other work            v    |   the batch takes it over
 *                                  UNATTENDED
 *
 * The waiters of a batch change stage together. The thread that fills a batch sends it, and is its
 * first attendant: the one thread that may use its lane. The others sleep until they are DONE.
 *
 * Other work is the request's `schedule.meanwhile`. A mirror uses it to send the same write to its
 * next copy before it waits for this one. That copy may hang, and the other requests in the batch
 * must not hang with it, so the sender leaves the batch UNATTENDED and wakes one of their threads.
 */
#include "link/batch.h"

#include "link/exchange.h"
#include "util/numbers.h"

enum { MAX_WRITE = 16 * KIB, MAX_REQUESTS = 16, MAX_BYTES = 64 * KIB };
/* A server is near if a round trip takes up to NEAR_US. The three counts are
 * how many batches may be under way before requests queue. A large read gains no company by
 * waiting, so more of those go. */
enum { NEAR_US = 300, NEAR_BATCHES = 2, NEAR_LARGE_READS = 4, FAR_BATCHES = 16 };
enum { MAX_WAIT_US = 5000, TRIP_PERIOD = 1024 };
/* `slowness` is a moving average over about SLOWNESS_MEMORY replies. */
enum { ALL_SLOW = 1 << 16, TOO_SLOW = ALL_SLOW / 8, SLOWNESS_MEMORY = 64 };

enum stage { QUEUED, ATTENDED, UNATTENDED, DONE };

struct batch {
    struct lane *lane;
    struct waiter *waiters[MAX_REQUESTS];
    size_t count;
    int64_t sent_us, sent_at; /* By now_us() for the round trip, and boot_clock_ms() for trust. */
};

struct waiter {
    struct list node;
    const struct block_request *request;
    struct error *err;
    int rc;
    enum stage stage;
    bool is_asleep;
    sem_t wakeup;
    struct batch *batch;
    struct batch own_batch; /* Holds the batch if this waiter's thread is its sender. */
};

/* Threads to wake after the lock is released. Woken sooner, they would only wait for the lock. */
struct wakeups {
    sem_t *due[MAX_REQUESTS + 1];
    size_t count;
};

static struct waiter *waiter_at(struct list *node)
{
    return CONTAINER_OF(node, struct waiter, node);
}

/* Returns false if the waiter is awake, or another thread is about to wake it. */
static bool plan_wakeup(struct waiter *waiter, struct wakeups *wakeups)
{
    if (!waiter->is_asleep)
        return false;
    assert(wakeups->count < COUNT_OF(wakeups->due));
    waiter->is_asleep = false;
    wakeups->due[wakeups->count++] = &waiter->wakeup;
    return true;
}

static bool is_slow(const struct batcher *self)
{
    return self->slowness > TOO_SLOW;
}

/* An unattended batch may be long in returning, so it does not count against a request whose thread
 * has nothing to do but wait. */
static bool may_send_now(const struct batcher *self, const struct waiter *waiter)
{
    unsigned ahead = self->under_way - (waiter->request->schedule.meanwhile ? 0 : self->unattended);
    /* Large reads that passed the queue could keep a small request in it for ever. */
    bool is_large_and_first =
        waiter->request->length > MAX_BYTES && self->queue.next == &waiter->node;
    unsigned near = is_large_and_first ? NEAR_LARGE_READS : NEAR_BATCHES;
    return is_slow(self) || ahead < (self->trip_us <= NEAR_US ? near : FAR_BATCHES);
}

/* When a queued request leaves even though no batch has returned. For a distant server, that spaces
 * the batches evenly over a round trip. */
static int64_t latest_send_time(const struct batcher *self)
{
    int64_t gap = self->trip_us <= NEAR_US ? MAX_WAIT_US : self->trip_us / FAR_BATCHES;
    return self->last_sent_us + (gap < MAX_WAIT_US ? gap : MAX_WAIT_US);
}

/* Besides the planned wake-ups, it wakes a queued waiter if that can send now, or if none is asleep
 * with a deadline. Otherwise the queue could be left with nobody to send it. */
static void unlock_and_wake(struct batcher *self, struct wakeups *wakeups)
{
    LIST_EACH (node, &self->queue) {
        struct waiter *waiter = waiter_at(node);
        if ((!self->timed_waiter || may_send_now(self, waiter)) && plan_wakeup(waiter, wakeups))
            break;
    }
    pthread_mutex_unlock(&self->lock);
    for (size_t i = 0; i < wakeups->count; i++)
        sem_post(wakeups->due[i]);
}

static void set_stage(struct batch *batch, enum stage stage)
{
    for (size_t i = 0; i < batch->count; i++)
        batch->waiters[i]->stage = stage;
}

static void add_to_batch(struct batcher *self, struct batch *batch, struct waiter *waiter)
{
    assert(waiter->stage == QUEUED && batch->count < MAX_REQUESTS);
    list_remove(&waiter->node);
    if (self->timed_waiter == waiter)
        self->timed_waiter = NULL;
    waiter->batch = batch;
    waiter->stage = ATTENDED;
    /* Writes go before reads. Otherwise the server could fill the socket with the data of a read
     * while we are still sending a write, and each would wait for the other. */
    size_t at = batch->count++;
    for (; at && waiter->request->op == BLOCK_WRITE &&
           batch->waiters[at - 1]->request->op != BLOCK_WRITE;
         at--)
        batch->waiters[at] = batch->waiters[at - 1];
    batch->waiters[at] = waiter;
}

/* Makes a batch of `first` and as many of the oldest waiters as fit. */
static void fill(struct batcher *self, struct waiter *first)
{
    struct batch *batch = &first->own_batch;
    batch->count = 0;
    add_to_batch(self, batch, first);
    for (uint64_t bytes = first->request->length;
         !is_slow(self) && batch->count < MAX_REQUESTS && !list_is_empty(&self->queue) &&
         (bytes += waiter_at(self->queue.next)->request->length) <= MAX_BYTES;)
        add_to_batch(self, batch, waiter_at(self->queue.next));
    self->under_way++;
    self->last_sent_us = now_us();
}

static bool is_hurried(const struct batch *batch)
{
    return batch->waiters[0]->request->schedule.is_hurried;
}

/* Sets the lane's time limits. The batch may be given up on if any of its requests may. */
static void arm(struct link *link, const struct batch *batch)
{
    const atomic_bool *dispensable = NULL;
    for (size_t i = 0; i < batch->count && !(dispensable && *dispensable); i++)
        if (batch->waiters[i]->request->schedule.dispensable)
            dispensable = batch->waiters[i]->request->schedule.dispensable;
    exchange_arm(link, batch->lane,
                 &(struct block_schedule){dispensable, .is_hurried = is_hurried(batch)});
}

/* After the link has broken, fails the requests from `first` on that have no error of their own.
 * They get ENOTCONN, so the remote tries them again on its next link. Likewise with EAGAIN, for
 * hurried reads that have given up. */
static void fail_from(struct link *link, const struct batch *batch, size_t first)
{
    for (size_t i = first; i < batch->count; i++)
        if (!batch->waiters[i]->rc)
            batch->waiters[i]->rc = link_fail_as_stalled(link, batch->waiters[i]->err);
}

static bool send_batch(struct batcher *self, struct batch *batch)
{
    struct link *link = self->lanes->link;
    struct error unused;
    bool is_sent = (batch->lane = lanes_take(self->lanes, is_hurried(batch), &unused));
    batch->sent_us = now_us();
    batch->sent_at = boot_clock_ms();
    if (is_sent)
        arm(link, batch);
    for (size_t i = 0; is_sent && i < batch->count; i++) {
        struct waiter *waiter = batch->waiters[i];
        unsigned how = EXCHANGE_TIMED | (i + 1 < batch->count ? EXCHANGE_MORE : 0);
        is_sent =
            !(waiter->rc = exchange_send(link, batch->lane, waiter->request, how, waiter->err));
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
        struct waiter *waiter = batch->waiters[i];
        waiter->rc = exchange_receive(link, batch->lane, waiter->request, waiter->err);
        slow += batch->lane->was_slow;
        if (!waiter->rc) {
            link_extend_trust(link, batch->sent_at);
        } else if (link->broken || batch->lane->is_abandoned) {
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
    /* Within a host, a long trip with no wait for the disk only shows a lack of processors, and
     * batches then matter most. */
    int64_t trip = self->lanes->are_local && !slow ? 0 : now_us() - batch->sent_us;
    if (self->trips++ % TRIP_PERIOD == 0) {
        self->trip_us = self->next_trip_us;
        self->next_trip_us = INT64_MAX;
    }
    self->next_trip_us = trip < self->next_trip_us ? trip : self->next_trip_us;
    self->trip_us = trip < self->trip_us ? trip : self->trip_us;
}

/* Reads the replies and makes the waiters DONE. The attendant calls it, without the lock. */
static void finish(struct batcher *self, struct batch *batch, bool is_sent)
{
    unsigned slow = is_sent ? receive_batch(self->lanes->link, batch) : 0;
    if (batch->lane)
        lanes_return(self->lanes, batch->lane);
    struct wakeups wakeups = {.count = 0};
    pthread_mutex_lock(&self->lock);
    assert(batch->waiters[0]->stage == ATTENDED && self->under_way > self->unattended);
    self->under_way--;
    if (batch->waiters[0]->rc != EAGAIN) /* That was no round trip. */
        note_trip(self, batch, slow);
    set_stage(batch, DONE);
    for (size_t i = 0; i < batch->count; i++)
        plan_wakeup(batch->waiters[i], &wakeups);
    unlock_and_wake(self, &wakeups);
}

/* Does the request's `meanwhile`. Called and returns with the lock held. */
static void do_other_work(struct batcher *self, struct waiter *waiter, bool has_sent)
{
    struct wakeups wakeups = {.count = 0};
    if (has_sent) {
        set_stage(waiter->batch, UNATTENDED);
        self->unattended++;
        for (size_t i = 0;
             i < waiter->batch->count && !plan_wakeup(waiter->batch->waiters[i], &wakeups);)
            i++;
    }
    unlock_and_wake(self, &wakeups);
    waiter->request->schedule.meanwhile(waiter->request->schedule.context);
    pthread_mutex_lock(&self->lock);
}

/* Called and returns with the lock held. */
static void sleep_until_woken(struct batcher *self, struct waiter *waiter)
{
    bool has_deadline = waiter->stage == QUEUED && !self->timed_waiter;
    int64_t until = has_deadline ? latest_send_time(self) : NO_DEADLINE;
    if (has_deadline)
        self->timed_waiter = waiter;
    waiter->is_asleep = true;
    pthread_mutex_unlock(&self->lock);
    bool was_woken = semaphore_wait_until_us(&waiter->wakeup, until);
    pthread_mutex_lock(&self->lock);
    /* The sleep timed out just as another thread planned to end it. That thread will still post the
     * semaphore, which is on our stack, so we must wait for it before we may return. */
    if (!was_woken && !waiter->is_asleep) {
        pthread_mutex_unlock(&self->lock);
        semaphore_wait_until_us(&waiter->wakeup, NO_DEADLINE);
        pthread_mutex_lock(&self->lock);
    }
    waiter->is_asleep = false;
    if (self->timed_waiter == waiter)
        self->timed_waiter = NULL;
}

int batcher_submit(struct batcher *self, const struct block_request *request, struct error *err)
{
    assert(batcher_takes(self, request));
    struct waiter waiter = {.request = request, .err = err};
    sem_init(&waiter.wakeup, 0, 0);
    pthread_mutex_lock(&self->lock);
    list_append(&self->queue, &waiter.node);
    for (bool has_other_work = request->schedule.meanwhile; waiter.stage != DONE;) {
        bool sends = waiter.stage == QUEUED &&
                     (may_send_now(self, &waiter) || now_us() >= latest_send_time(self));
        bool is_sent = true;
        if (sends) {
            fill(self, &waiter);
            unlock_and_wake(self, &(struct wakeups){.count = 0});
            is_sent = send_batch(self, waiter.batch);
            if (!is_sent || !has_other_work) {
                finish(self, waiter.batch, is_sent);
                return waiter.rc;
            }
            pthread_mutex_lock(&self->lock);
        }
        if (has_other_work) {
            has_other_work = false;
            do_other_work(self, &waiter, sends);
        } else if (waiter.stage == UNATTENDED) {
            set_stage(waiter.batch, ATTENDED);
            self->unattended--;
            pthread_mutex_unlock(&self->lock);
            finish(self, waiter.batch, true);
            return waiter.rc;
        } else {
            sleep_until_woken(self, &waiter);
        }
    }
    pthread_mutex_unlock(&self->lock);
    return waiter.rc;
}

bool batcher_takes(const struct batcher *self, const struct block_request *request)
{
    if (!(self->lanes->link->info.flags & EXT_TIMES))
        return false;
    if (request->op == BLOCK_READ)
        return request->length <= EXT_MAX_TRANSFER;
    return request->op == BLOCK_WRITE && !request->fua && request->length <= MAX_WRITE;
}

void batcher_init(struct batcher *self, struct lanes *lanes)
{
    *self = (struct batcher){.lanes = lanes, .trip_us = INT64_MAX, .next_trip_us = INT64_MAX};
    pthread_mutex_init(&self->lock, NULL);
    list_init(&self->queue);
}
