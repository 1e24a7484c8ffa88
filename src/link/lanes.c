#include "link/lanes.h"

#include "link/greeting.h"

#include "util/numbers.h"
#include <stdlib.h>

enum { RECHECK_MS = 50, FIRST_PAUSE_MS = 125, LONGEST_PAUSE_MS = 2000 };
/* A request that could use another's lane waits for a new one only this long, and this many times
 * what the first took to open. A server that is out of descriptors would keep it a whole timeout.
 */
enum { BRIEF_WAIT_MS = 500, BRIEF_WAIT_FACTOR = 4 };

static int connect_lane(struct lanes *self, struct lane *lane, int64_t timeout_ms,
                        const atomic_bool *cancel, struct error *err)
{
    struct greeting greeting;
    int refusal = 0;
    int rc = greet_again(self->link->target, &self->link->key, &self->link->local_socket,
                         timeout_ms, cancel, lane->stream, &greeting, err);
    if (rc)
        return rc;
    struct ext_request join = {.command = EXT_JOIN, .offset = self->link->info.session};
    const struct id *volume = &self->link->target->volume;
    struct ext_opened unused;
    if (!greeting.extension)
        rc = FAIL(err, EPIPE, "another server now has the address");
    if (!rc && !id_is_none(volume))
        rc = lane_open_volume(lane, volume, &unused, err);
    if (!rc)
        rc = lane_call(lane, join, NULL, NULL, 0, &refusal, err);
    if (rc || refusal)
        hang_up(lane->stream, true);
    else
        self->are_local = lane->stream->is_local;
    return rc ? rc : refusal;
}

static struct lane *open_lane(struct lanes *self, int64_t timeout_ms, const atomic_bool *cancel,
                              struct error *err)
{
    struct lane *lane = calloc(1, sizeof *lane);
    struct stream *stream = malloc(sizeof *stream);
    if (lane && stream) {
        *lane = (struct lane){.stream = stream, .tag = random_token()};
        if (!connect_lane(self, lane, timeout_ms, cancel, err))
            return lane;
    } else {
        error_set(err, ENOMEM, "out of memory");
    }
    free(stream);
    free(lane);
    return NULL;
}

static void note_refusal(struct lanes *self, const struct error *err)
{
    /* The advice after a semicolon is meant for a first connection. */
    if (err->code == ETIMEDOUT)
        error_set(&self->refusal, ETIMEDOUT, "no answer in time");
    else
        error_set(&self->refusal, err->code, "%.*s", (int)strcspn(err->text, ";"), err->text);
    if (now_ms() < self->retry_at) /* Lanes that were tried together fail together. */
        return;
    self->pause_ms = self->pause_ms
                         ? (int64_t)min_u64(2 * (uint64_t)self->pause_ms, LONGEST_PAUSE_MS)
                         : FIRST_PAUSE_MS;
    self->retry_at = now_ms() + self->pause_ms;
}

/* Called and returns with the lock held. The server may only be short of connections, so after a
 * failure the link goes on with the lanes that there are. If it is dead, the heartbeat breaks it.
 */
static struct lane *add_lane(struct lanes *self, bool is_hurried, struct error *err)
{
    struct link *link = self->link;
    int64_t timeout_ms = link->target->timeout_ms;
    bool is_brief = self->count && self->brief_wait_ms < timeout_ms;
    self->count++;
    pthread_mutex_unlock(&self->lock);
    struct lane *lane = open_lane(self, is_brief ? self->brief_wait_ms : timeout_ms,
                                  is_hurried ? &link->is_stalled : &link->broken, err);
    pthread_mutex_lock(&self->lock);
    if (lane) {
        self->refusal.code = 0;
        self->pause_ms = 0;
        return lane;
    }
    self->count--;
    if (err->code == ECANCELED)
        return NULL;
    note_refusal(self, err);
    if (!self->count && !is_brief)
        link_break(link, err);
    return NULL;
}

struct lane *lanes_take(struct lanes *self, bool is_hurried, struct error *err)
{
    struct lane *lane = NULL;
    pthread_mutex_lock(&self->lock);
    while (!lane && !link_check_hurried(self->link, is_hurried, err)) {
        if (self->idle) {
            lane = self->idle;
            self->idle = lane->next;
        } else if (!self->count || (self->count < self->limit && now_ms() >= self->retry_at)) {
            lane = add_lane(self, is_hurried, err);
        } else {
            cond_wait_until(&self->freed, &self->lock, now_ms() + RECHECK_MS);
        }
    }
    pthread_mutex_unlock(&self->lock);
    return lane;
}

void lanes_return(struct lanes *self, struct lane *lane)
{
    assert(!lane->unanswered || lane->is_abandoned || self->link->broken);
    assert(!lane->is_abandoned || lane != self->borrowed);
    bool is_kept = !lane->is_abandoned;
    if (!is_kept) {
        lane_close(lane);
        free(lane);
    }
    pthread_mutex_lock(&self->lock);
    if (is_kept) {
        lane->next = self->idle;
        self->idle = lane;
    } else {
        self->count--;
    }
    pthread_mutex_unlock(&self->lock);
    pthread_cond_signal(&self->freed);
}

void lanes_init(struct lanes *self, struct link *link, struct lane *borrowed)
{
    *self = (struct lanes){
        .link = link, .borrowed = borrowed, .idle = borrowed, .count = 1, .limit = 1};
    pthread_mutex_init(&self->lock, NULL);
    pthread_cond_init(&self->freed, NULL);
}

int lanes_join(struct lanes *self, unsigned limit, struct error *err)
{
    assert(self->link->info.session && self->idle == self->borrowed);
    int64_t began = now_ms();
    self->idle = open_lane(self, self->link->target->timeout_ms, &self->link->broken, err);
    self->brief_wait_ms = BRIEF_WAIT_MS + BRIEF_WAIT_FACTOR * (now_ms() - began);
    self->limit = limit;
    return self->idle ? 0 : link_break(self->link, err);
}

void lanes_shed(struct lanes *self)
{
    assert(self->link->info.session);
    pthread_mutex_lock(&self->lock);
    while (self->idle && self->idle->next) {
        struct lane *lane = self->idle->next;
        self->idle->next = lane->next;
        self->count--;
        lane_close(lane);
        free(lane);
    }
    pthread_mutex_unlock(&self->lock);
}

struct lanes_report lanes_report(struct lanes *self)
{
    pthread_mutex_lock(&self->lock);
    struct lanes_report report = {self->count, self->are_local, self->refusal};
    pthread_mutex_unlock(&self->lock);
    return report;
}

void lanes_close(struct lanes *self)
{
    for (struct lane *lane = self->idle, *next; lane && lane != self->borrowed; lane = next) {
        next = lane->next;
        self->count--;
        lane_close(lane);
        free(lane);
    }
    /* One is left if it is the borrowed lane, or if lanes_join could not open the first. */
    assert(self->count <= 1);
}
