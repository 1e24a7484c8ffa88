#include "link/extension.h"

#include "link/batch.h"
#include "link/exchange.h"
#include "link/greeting.h"
#include "link/shared_flush.h"
#include "transport/tcp.h"

#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

static const char DUPLICATE_ADVICE[] = "it is a duplicate: list each JBOD once";

enum { HEARTBEAT_MS = 250 };
/* On an expendable link, heartbeats come often. One that is late stalls the link, and a fifth of
 * the timeout, but at least a second, breaks it. Both allow for the usual round trip. */
enum {
    CLOSE_HEARTBEAT_MS = 40,
    CLOSE_LOOK_MS = 30,
    STALL_MS = 60,
    CLOSE_TIMEOUT_SHARE = 5,
    LEAST_CLOSE_TIMEOUT_MS = 1000
};
enum { READER_LANES = 7 }; /* Readers share a server, so each must leave connections for others. */

enum { SYNC_LANES = EXT_MAX_LANES * 3 / 4 }; /* A slow sync must leave lanes for the rest. */

struct extension_link {
    struct link link;
    struct lane control;
    struct id client;
    unsigned claim_flags;
    pid_t named_pid; /* In the holder's name, which a fork outdates. */
    struct lanes lanes;
    struct batcher batcher, hurried_batcher;
    int64_t heartbeat_trip_us; /* A moving average. */
    struct shared_flush flushes;
    sem_t sync_lanes;
};

static int submit_alone(struct extension_link *self, const struct block_request *request,
                        struct error *err)
{
    struct lane *lane = lanes_take(&self->lanes, request->schedule.is_hurried, err);
    if (!lane)
        return error_nonzero(err->code);
    int64_t sent_at = boot_clock_ms();
    int rc = exchange_whole(&self->link, lane, request, err);
    lanes_return(&self->lanes, lane);
    if (!rc)
        link_extend_trust(&self->link, sent_at);
    return rc;
}

static int submit_sync(struct extension_link *self, const struct block_request *request,
                       struct error *err)
{
    semaphore_wait_until_us(&self->sync_lanes, NO_DEADLINE);
    int rc = submit_alone(self, request, err);
    sem_post(&self->sync_lanes);
    return rc;
}

static int flush(struct extension_link *self, const struct block_request *request,
                 struct error *err)
{
    uint64_t number = shared_flush_join(&self->flushes);
    if (!number)
        return 0;
    int rc = submit_sync(self, request, err);
    shared_flush_report(&self->flushes, number, !rc);
    return rc;
}

static int extension_submit(struct block *block, const struct block_request *request,
                            struct error *err)
{
    struct extension_link *self = (struct extension_link *)block;
    bool is_hurried = request->schedule.is_hurried;
    if (is_hurried && self->link.is_stalled)
        return link_fail_as_stalled(&self->link, err);
    if (batcher_takes(&self->batcher, request))
        return batcher_submit(is_hurried ? &self->hurried_batcher : &self->batcher, request, err);
    if (request->op == BLOCK_FLUSH)
        return flush(self, request, err);
    return (request->fua ? submit_sync : submit_alone)(self, request, err);
}

/* For a command that waits for the server's disk. */
static int call_on_lane(struct extension_link *self, struct ext_request request,
                        const void *payload, void *reply, size_t reply_size, struct error *err)
{
    struct lane *lane = lanes_take(&self->lanes, false, err);
    if (!lane)
        return error_nonzero(err->code);
    int refusal = 0;
    exchange_arm(&self->link, lane, &(struct block_schedule){0});
    int rc = lane_call(lane, request, payload, reply, reply_size, &refusal, err);
    rc = exchange_conclude(&self->link, rc, refusal, err);
    lanes_return(&self->lanes, lane);
    return rc;
}

int extension_link_mark(struct link *link, uint64_t count, struct error *err)
{
    assert(link->info.flags & EXT_REVISED);
    struct ext_request request = {.command = EXT_MARK, .offset = count};
    return call_on_lane((struct extension_link *)link, request, NULL, NULL, 0, err);
}

int extension_link_prepend(struct link *link, const void *header, size_t size, struct error *err)
{
    assert(link->info.flags & EXT_REVISED);
    struct ext_request request = {.command = EXT_PREPEND, .length = size};
    return call_on_lane((struct extension_link *)link, request, header, NULL, 0, err);
}

int extension_link_strip(struct link *link, struct error *err)
{
    struct ext_request request = {.command = EXT_STRIP};
    return call_on_lane((struct extension_link *)link, request, NULL, NULL, 0, err);
}

int extension_link_ask_size(struct link *link, uint64_t *size, struct error *err)
{
    uint8_t reply[EXT_INFO_SIZE];
    struct ext_info info;
    struct ext_request request = {.command = EXT_INFO};
    int rc = call_on_lane((struct extension_link *)link, request, NULL, reply, sizeof reply, err);
    if (rc)
        return rc;
    if (ext_info_decode(reply, &info, err))
        return link_break(link, err);
    *size = info.size;
    return 0;
}

int extension_link_call_layers(struct link *link, const void *request, size_t size, void *reply,
                               size_t *reply_size, const atomic_bool *dispensable,
                               struct error *err)
{
    if (!(link->info.flags & EXT_LAYERED))
        return FAIL(err, ENOTSUP, "%s is too old for snapshots", link->target->address.text);
    struct extension_link *self = (struct extension_link *)link;
    struct ext_request message = {.command = EXT_LAYER, .length = size};
    struct lane *lane = lanes_take(&self->lanes, false, err);
    if (!lane)
        return error_nonzero(err->code);
    int refusal = 0;
    exchange_arm(link, lane, &(struct block_schedule){.dispensable = dispensable});
    int rc = lane_send(lane, &message, request, false, err);
    if (!rc)
        rc = lane_receive_up_to(lane, reply, reply_size, &refusal, err);
    rc = exchange_conclude(link, rc, refusal, err);
    lanes_return(&self->lanes, lane);
    return rc;
}

static int check_keeps_note(const struct link *link, struct error *err)
{
    if (link->info.flags & EXT_UPKEEP)
        return 0;
    return FAIL(err, ENOTSUP, "%s keeps no note", link->target->address.text);
}

int extension_link_read_note(struct link *link, uint8_t note[EXT_NOTE_SIZE], struct error *err)
{
    if (check_keeps_note(link, err))
        return err->code;
    struct ext_request request = {.command = EXT_READ_NOTE};
    return call_on_lane((struct extension_link *)link, request, NULL, note, EXT_NOTE_SIZE, err);
}

int extension_link_write_note(struct link *link, const uint8_t note[EXT_NOTE_SIZE],
                              struct error *err)
{
    if (check_keeps_note(link, err))
        return err->code;
    struct ext_request request = {.command = EXT_WRITE_NOTE, .length = EXT_NOTE_SIZE};
    return call_on_lane((struct extension_link *)link, request, note, NULL, 0, err);
}

static void set_stalled(struct link *link, bool is_stalled)
{
    pthread_mutex_lock(&link->lock);
    link->is_stalled = is_stalled || link->broken;
    pthread_mutex_unlock(&link->lock);
}

/* Waits for the heartbeat's answer to begin. An answer on any lane, which moves the trust period,
 * shows that the server is only busy. */
static int watch_closely(struct extension_link *self, struct error *err)
{
    struct link *link = &self->link;
    int64_t began_us = now_us(), allowance_ms = 2 * self->heartbeat_trip_us / 1000;
    int64_t timeout_ms = link->target->timeout_ms, quiet_since = began_us / 1000;
    int64_t quiet_limit_ms =
        allowance_ms +
        (int64_t)max_u64((uint64_t)timeout_ms / CLOSE_TIMEOUT_SHARE, LEAST_CLOSE_TIMEOUT_MS);
    for (int64_t trusted_until = *link->trusted_until; !tcp_has_input(link->fd, CLOSE_LOOK_MS);) {
        int64_t now = now_ms();
        if (trusted_until != *link->trusted_until)
            quiet_since = now;
        trusted_until = *link->trusted_until;
        if (now - quiet_since >= quiet_limit_ms || now - began_us / 1000 >= timeout_ms)
            return FAIL(err, ETIMEDOUT, "no answer within the timeout");
        set_stalled(link, now - quiet_since >= STALL_MS + allowance_ms);
    }
    self->heartbeat_trip_us += (now_us() - began_us - self->heartbeat_trip_us) / 16;
    if (link->is_stalled)
        set_stalled(link, false);
    return 0;
}

/* Renews the claim. A server that knows SPACE is asked that, which it answers from memory as it
 * does a PING. Any failure breaks the link. */
static int send_heartbeat(struct extension_link *self, struct error *err)
{
    struct link *link = &self->link;
    bool asks_space = link->info.flags & EXT_UPKEEP;
    struct ext_request request = {.command = asks_space ? EXT_SPACE : EXT_PING,
                                  .flags = link->is_in_demand ? EXT_FLAG_IN_DEMAND : 0};
    uint8_t reply[EXT_SPACE_SIZE];
    int refusal = 0;
    link_arm(link, self->control.stream, NULL);
    int64_t sent_at = boot_clock_ms();
    if (lane_send(&self->control, &request, NULL, false, err) ||
        (link->is_expendable && watch_closely(self, err)) ||
        lane_receive(&self->control, reply, asks_space ? sizeof reply : 0, &refusal, err) ||
        refusal)
        return link_break(link, err);
    link_extend_trust(link, sent_at);
    if (asks_space)
        link_set_space(link, ext_space_decode(reply));
    return 0;
}

int extension_link_check(struct link *link, struct error *err)
{
    assert(!link->info.session);
    return link->extension ? send_heartbeat((struct extension_link *)link, err) : 0;
}

static int send_claim(struct extension_link *self, struct ext_info *info, struct error *err)
{
    struct ext_claim claim = {.client = self->client};
    char host[64] = "";
    gethostname(host, sizeof host - 1);
    self->named_pid = getpid();
    snprintf(claim.name, sizeof claim.name, "%.32s (pid %d on %s)", program_invocation_short_name,
             (int)self->named_pid, host);
    uint8_t payload[EXT_CLAIM_SIZE], reply[EXT_INFO_SIZE];
    ext_claim_encode(&claim, payload);
    link_arm(&self->link, self->control.stream, NULL);
    struct ext_request request = {
        .command = EXT_CLAIM, .flags = self->claim_flags, .length = sizeof payload};
    int64_t sent_at = boot_clock_ms();
    int refusal = 0;
    int rc = lane_call(&self->control, request, payload, reply, sizeof reply, &refusal, err);
    /* A pool's member can grow at any moment, also between the greeting and the claim. */
    bool may_have_grown = !id_is_none(&self->link.opened.server);
    uint64_t size = self->link.block.size;
    if (!rc && !refusal && !(rc = ext_info_decode(reply, info, err)) &&
        (!info->session || info->size < size || (info->size > size && !may_have_grown)))
        rc = FAIL(err, EPROTO, "it granted the claim with no session or another size");
    if (!rc && !refusal)
        link_extend_trust(&self->link, sent_at);
    if (refusal == EBUSY)
        error_set(err, EBUSY, "%s; %s", err->text,
                  strstr(err->text, claim.name) ? DUPLICATE_ADVICE : "stop that client first");
    return exchange_conclude(&self->link, rc, refusal, err);
}

bool extension_link_is_duplicate(const struct error *failure)
{
    return failure->code == EBUSY && strstr(failure->text, DUPLICATE_ADVICE);
}

int extension_link_claim(struct link *link, const struct id *client, unsigned flags,
                         struct error *err)
{
    struct extension_link *self = (struct extension_link *)link;
    struct ext_info info = {0};
    self->client = *client;
    self->claim_flags = flags;
    int rc = send_claim(self, &info, err);
    if (rc)
        return rc;
    link->info = info;
    if (info.flags & EXT_UPKEEP && send_heartbeat(self, err))
        return err->code;
    return lanes_join(&self->lanes, info.flags & EXT_READ_ONLY ? READER_LANES : EXT_MAX_LANES, err);
}

void extension_link_beat(struct link *link)
{
    struct extension_link *self = (struct extension_link *)link;
    struct error err;
    struct ext_info unused;
    if (link->broken || (self->named_pid != getpid() && send_claim(self, &unused, &err)))
        return;
    send_heartbeat(self, &err);
}

static void extension_watch(struct link *link)
{
    tcp_peer_has_left(link->fd, link->is_expendable ? CLOSE_HEARTBEAT_MS : HEARTBEAT_MS);
    extension_link_beat(link);
}

void extension_link_shed(struct link *link)
{
    lanes_shed(&((struct extension_link *)link)->lanes);
}

struct lanes_report extension_link_lanes(struct link *link)
{
    return link->extension ? lanes_report(&((struct extension_link *)link)->lanes)
                           : (struct lanes_report){0};
}

static void extension_close(struct block *block)
{
    struct extension_link *self = (struct extension_link *)block;
    lanes_close(&self->lanes);
    lane_close(&self->control);
    explicit_bzero(&self->link.key, sizeof self->link.key);
    free(self);
}

int extension_link_open(const struct target *target, struct stream *stream, struct link **link,
                        struct error *err)
{
    static const struct link_ops OPS = {
        {.submit = extension_submit, .traits = link_traits, .close = extension_close},
        extension_watch,
        extension_link_beat};
    struct lane control = {.stream = stream, .tag = random_token()};
    uint8_t reply[EXT_INFO_SIZE];
    struct ext_info info;
    struct ext_opened opened = {0};
    int refusal = 0;
    if ((!id_is_none(&target->volume) &&
         lane_open_volume(&control, &target->volume, &opened, err)) ||
        lane_call(&control, (struct ext_request){.command = EXT_INFO}, NULL, reply, sizeof reply,
                  &refusal, err) ||
        refusal || ext_info_decode(reply, &info, err))
        return error_nonzero(greeting_failed(err));
    int rc = target_check_dialect(target, &info.dialect, err);
    if (rc)
        return rc;
    struct extension_link *self = calloc(1, sizeof *self);
    if (!self)
        return FAIL_MEMORY(err);
    info.session = 0;
    self->link.extension = true;
    self->link.info = info;
    self->link.opened = opened;
    link_init(&self->link, &OPS, target, stream->fd);
    self->control = control;
    lanes_init(&self->lanes, &self->link, &self->control); /* Only a claim needs heartbeats. */
    batcher_init(&self->batcher, &self->lanes);
    batcher_init(&self->hurried_batcher, &self->lanes);
    shared_flush_init(&self->flushes);
    sem_init(&self->sync_lanes, 0, SYNC_LANES);
    *link = &self->link;
    return 0;
}
