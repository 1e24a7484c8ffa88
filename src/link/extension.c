#include "link/extension.h"

#include "block/sums_codec.h"
#include "link/greeting.h"
#include "link/lane.h"
#include "transport/tcp.h"
#include "util/numbers.h"

#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

enum { HEARTBEAT_MS = 250, RECHECK_MS = 50 };
enum { READER_LANES = 7 }; /* Readers share a server, so each must leave connections for others. */

struct extension_link {
    struct link link;
    struct lane control;
    struct id client;
    unsigned claim_flags;
    pid_t named_pid; /* In the holder's name, which a fork outdates. */
    pthread_mutex_t lock;
    pthread_cond_t lane_freed;
    struct lane *idle; /* A stack, so that the warmest lane is used. */
    unsigned lane_count, lane_limit;
};

static void close_lane(struct lane *lane)
{
    hang_up(lane->stream, false);
    free(lane->stream);
}

static int call(struct lane *lane, struct ext_request request, const void *payload, void *reply,
                size_t reply_size, int *refusal, struct error *err)
{
    int rc = lane_send(lane, &request, payload, err);
    return rc ? rc : lane_receive(lane, reply, reply_size, refusal, err);
}

/* ESTALE from the server ends the session; whether the data is the same is a later question. */
static int conclude(struct extension_link *self, int rc, int refusal, struct error *err)
{
    if (rc || refusal == ESTALE)
        return link_break(&self->link, err);
    return refusal ? FAIL_WITHIN(err, "%s", self->link.target->address.text) : 0;
}

static int connect_lane(struct extension_link *self, struct lane *lane, struct error *err)
{
    struct greeting greeting;
    int refusal = 0;
    int rc = greet(self->link.target, true, &self->link.broken, lane->stream, &greeting, err);
    if (rc)
        return rc;
    struct ext_request join = {.command = EXT_JOIN, .offset = self->link.info.session};
    rc = greeting.extension ? call(lane, join, NULL, NULL, 0, &refusal, err)
                            : FAIL(err, EPIPE, "another server now has the address");
    if (rc || refusal)
        hang_up(lane->stream, true);
    return rc ? rc : refusal;
}

static struct lane *open_lane(struct extension_link *self, struct error *err)
{
    struct lane *lane = calloc(1, sizeof *lane);
    struct stream *stream = malloc(sizeof *stream);
    if (lane && stream) {
        *lane = (struct lane){.stream = stream, .tag = random_token()};
        if (!connect_lane(self, lane, err))
            return lane;
    } else {
        error_set(err, ENOMEM, "out of memory");
    }
    free(stream);
    free(lane);
    return NULL;
}

/* Returns NULL once the link is broken. */
static struct lane *take_lane(struct extension_link *self, struct error *err)
{
    struct lane *lane = NULL;
    pthread_mutex_lock(&self->lock);
    while (!lane && !link_check(&self->link, err)) {
        if (self->idle) {
            lane = self->idle;
            self->idle = lane->next;
        } else if (self->lane_count < self->lane_limit) {
            self->lane_count++;
            pthread_mutex_unlock(&self->lock);
            lane = open_lane(self, err);
            pthread_mutex_lock(&self->lock);
            /* Make do with the lanes there are; the heartbeat judges the server. */
            if (!lane)
                self->lane_limit = --self->lane_count;
        } else {
            cond_wait_until(&self->lane_freed, &self->lock, now_ms() + RECHECK_MS);
        }
    }
    pthread_mutex_unlock(&self->lock);
    return lane;
}

static void return_lane(struct extension_link *self, struct lane *lane)
{
    pthread_mutex_lock(&self->lock);
    lane->next = self->idle;
    self->idle = lane;
    pthread_mutex_unlock(&self->lock);
    pthread_cond_signal(&self->lane_freed);
}

/* Under a claim the heartbeats judge the server, so a slow disk is worth waiting for. */
static void arm(struct extension_link *self, struct lane *lane, const atomic_bool *dispensable)
{
    static const atomic_bool NEVER = false;
    link_arm(&self->link, lane->stream,
             !self->link.info.session ? NULL
             : dispensable            ? dispensable
                                      : &NEVER);
}

static int send_request(struct extension_link *self, struct lane *lane,
                        const struct block_request *request, struct error *err)
{
    static const enum ext_command COMMANDS[] = {
        [BLOCK_READ] = EXT_READ,         [BLOCK_WRITE] = EXT_WRITE, [BLOCK_ZERO] = EXT_ZERO,
        [BLOCK_TRIM] = EXT_TRIM,         [BLOCK_FLUSH] = EXT_FLUSH, [BLOCK_EXTENT] = EXT_EXTENT,
        [BLOCK_CHECKSUM] = EXT_CHECKSUM, [BLOCK_SUMS] = EXT_SUMS,   [BLOCK_SPOIL] = EXT_SPOIL,
        [BLOCK_DOUBT] = EXT_DOUBT};
    struct ext_request message = {.command = COMMANDS[request->op],
                                  .flags = (request->fua ? EXT_FLAG_FUA : 0) |
                                           (request->by_signature ? EXT_FLAG_BY_SIGNATURE : 0) |
                                           (request->verify ? EXT_FLAG_VERIFY : 0) |
                                           (request->adopt ? EXT_FLAG_ADOPT : 0),
                                  .offset = request->offset,
                                  .length = request->length};
    arm(self, lane, request->dispensable);
    if (lane_send(lane, &message, request->data, err))
        return link_break(&self->link, err);
    if (request->meanwhile) {
        request->meanwhile(request->context);
        /* That time was not this server's doing. */
        arm(self, lane, request->dispensable);
    }
    return 0;
}

static int receive_reply(struct extension_link *self, struct lane *lane,
                         const struct block_request *request, struct error *err)
{
    int rc, refusal = 0;
    if (request->op == BLOCK_EXTENT) {
        uint8_t bytes[EXT_EXTENT_SIZE];
        struct block_extent *extent = request->data;
        rc = lane_receive(lane, bytes, sizeof bytes, &refusal, err);
        if (!rc && !refusal)
            rc = ext_extent_decode(bytes, request->length, &extent->length, &extent->hole, err);
    } else if (request->op == BLOCK_DOUBT) {
        uint8_t bytes[EXT_RANGE_SIZE];
        rc = lane_receive(lane, bytes, sizeof bytes, &refusal, err);
        if (!rc && !refusal)
            rc = doubt_decode(bytes, request, err);
    } else if (request->op == BLOCK_SUMS) {
        size_t count = divide_up(request->length, SUM_BLOCK);
        rc = lane_receive(lane, request->data, count * EXT_SUM_SIZE, &refusal, err);
        if (!rc && !refusal)
            rc = sums_decode(request->data, count, err);
    } else {
        size_t size = request->op == BLOCK_READ       ? request->length
                      : request->op == BLOCK_CHECKSUM ? ID_SIZE
                                                      : 0;
        rc = lane_receive(lane, request->data, size, &refusal, err);
    }
    return conclude(self, rc, refusal, err);
}

static uint64_t longest_request(struct block *block, enum block_op op)
{
    if (op == BLOCK_ZERO || op == BLOCK_TRIM)
        return block_has(block, BLOCK_FAST_ZERO) ? EXT_MAX_ZERO : 32 * MIB;
    return op == BLOCK_EXTENT || op == BLOCK_DOUBT || op == BLOCK_SUMS ? UINT64_MAX
                                                                       : EXT_MAX_TRANSFER;
}

static int extension_submit(struct block *block, const struct block_request *request,
                            struct error *err)
{
    struct extension_link *self = (struct extension_link *)block;
    struct lane *lane = take_lane(self, err);
    if (!lane)
        return error_nonzero(err->code);
    uint64_t step = longest_request(block, request->op), done = 0;
    int64_t sent_at = lease_clock_ms();
    int rc;
    do {
        struct block_request part =
            block_request_part(request, done, min_u64(step, request->length - done));
        if (!(rc = send_request(self, lane, &part, err)))
            rc = receive_reply(self, lane, &part, err);
        done += part.length;
    } while (!rc && done < request->length);
    return_lane(self, lane);
    if (!rc)
        link_renew(&self->link, sent_at);
    return rc;
}

/* For a command that waits for the server's disk and has an empty reply. */
static int call_on_lane(struct extension_link *self, struct ext_request request,
                        const void *payload, struct error *err)
{
    struct lane *lane = take_lane(self, err);
    if (!lane)
        return error_nonzero(err->code);
    int refusal = 0;
    arm(self, lane, NULL);
    int rc = call(lane, request, payload, NULL, 0, &refusal, err);
    rc = conclude(self, rc, refusal, err);
    return_lane(self, lane);
    return rc;
}

int extension_link_mark(struct link *link, uint64_t count, struct error *err)
{
    struct ext_request request = {.command = EXT_MARK, .offset = count};
    return call_on_lane((struct extension_link *)link, request, NULL, err);
}

int extension_link_prepend(struct link *link, const void *header, size_t size, struct error *err)
{
    struct ext_request request = {.command = EXT_PREPEND, .length = size};
    return call_on_lane((struct extension_link *)link, request, header, err);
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
    int64_t sent_at = lease_clock_ms();
    int refusal = 0;
    int rc = call(&self->control, request, payload, reply, sizeof reply, &refusal, err);
    if (!rc && !refusal && !(rc = ext_info_decode(reply, info, err)) &&
        (!info->session || info->size != self->link.block.size))
        rc = FAIL(err, EPROTO, "it granted the claim with no session or another size");
    if (!rc && !refusal)
        link_renew(&self->link, sent_at);
    if (refusal == EBUSY)
        error_set(err, EBUSY, "%s; %s", err->text,
                  strstr(err->text, claim.name) ? "it is a duplicate: list each JBOD once"
                                                : "stop that client first");
    return conclude(self, rc, refusal, err);
}

int extension_link_claim(struct link *link, const struct id *client, unsigned flags,
                         struct error *err)
{
    struct extension_link *self = (struct extension_link *)link;
    struct ext_info info;
    self->client = *client;
    self->claim_flags = flags;
    int rc = send_claim(self, &info, err);
    if (rc)
        return rc;
    link->info = info;
    self->idle = open_lane(self, err);
    self->lane_limit = link->info.flags & EXT_READ_ONLY ? READER_LANES : EXT_MAX_LANES;
    return self->idle ? 0 : link_break(link, err);
}

static void extension_watch(struct link *link)
{
    struct extension_link *self = (struct extension_link *)link;
    struct error err;
    struct ext_info unused;
    tcp_peer_has_left(link->fd, HEARTBEAT_MS);
    if (link->broken || (self->named_pid != getpid() && send_claim(self, &unused, &err)))
        return;
    link_arm(link, self->control.stream, NULL);
    int refusal = 0;
    int64_t sent_at = lease_clock_ms();
    if (call(&self->control, (struct ext_request){.command = EXT_PING}, NULL, NULL, 0, &refusal,
             &err) ||
        refusal)
        link_break(link, &err);
    else
        link_renew(link, sent_at);
}

static void extension_close(struct block *block)
{
    struct extension_link *self = (struct extension_link *)block;
    for (struct lane *lane = self->idle, *next; lane && lane != &self->control; lane = next) {
        next = lane->next;
        close_lane(lane);
        free(lane);
    }
    close_lane(&self->control);
    free(self);
}

int extension_link_open(const struct target *target, struct stream *stream, struct link **link,
                        struct error *err)
{
    static const struct link_ops OPS = {
        {.submit = extension_submit, .traits = link_traits, .close = extension_close},
        extension_watch};
    struct lane control = {.stream = stream, .tag = random_token()};
    uint8_t reply[EXT_INFO_SIZE];
    struct ext_info info;
    int refusal = 0;
    if (call(&control, (struct ext_request){.command = EXT_INFO}, NULL, reply, sizeof reply,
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
    link_init(&self->link, &OPS, target, stream->fd);
    pthread_mutex_init(&self->lock, NULL);
    pthread_cond_init(&self->lane_freed, NULL);
    self->control = control;
    self->idle = &self->control; /* Before a claim there are no heartbeats, so it is the lane. */
    self->lane_count = self->lane_limit = 1;
    *link = &self->link;
    return 0;
}
