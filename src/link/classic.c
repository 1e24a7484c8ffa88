#include "link/classic.h"

#include "block/checksum.h"
#include "block/zeros.h"
#include "link/detect.h"
#include "link/greeting.h"
#include "link/pipeline.h"
#include "transport/tcp.h"
#include "util/numbers.h"

#include <stdlib.h>

enum { WATCH_MS = 250 };

struct classic_link {
    struct link link;
    pthread_mutex_t lock; /* The server has one position, so requests take turns. */
    bool has_permission;
    struct known_signatures *known_signatures;
    struct pipeline pipeline;
    uint8_t signature_texts[CLASSIC_DISK_BLOCKS][CLASSIC_BLOCK_SIZE];
};

static int read_blocks(struct classic_link *self, unsigned first, unsigned count, uint8_t *blocks,
                       struct error *err)
{
    pipeline_add_seeks(&self->pipeline, first);
    for (unsigned i = 0; i < count; i++) {
        if (i && (first + i) % CLASSIC_DISK_BLOCKS == 0)
            pipeline_add(&self->pipeline, COMMAND_SEEK_TO_DISK, first + i, NULL, NULL);
        pipeline_add(&self->pipeline, COMMAND_READ_BLOCK, first + i, NULL,
                     blocks + (size_t)i * CLASSIC_BLOCK_SIZE);
    }
    return pipeline_run(&self->pipeline, err);
}

/* The request fails if permission was granted before, which is just as good. */
static int ensure_permission(struct classic_link *self, struct error *err)
{
    if (self->has_permission || self->link.info.dialect.framing != FRAMING_INFO5)
        return 0;
    pipeline_add(&self->pipeline, COMMAND_WRITE_PERMISSION, 0, NULL, NULL);
    int rc = pipeline_run(&self->pipeline, err);
    self->has_permission = !rc || rc == EIO;
    return self->has_permission ? 0 : rc;
}

static int write_blocks(struct classic_link *self, unsigned first, unsigned count,
                        const uint8_t *blocks, bool goes_on, struct error *err)
{
    struct pipeline *pipeline = &self->pipeline;
    int rc = ensure_permission(self, err);
    if (rc)
        return rc;
    /* The seeks go alone: behind a failed seek, writes would land on other data. */
    pipeline_add_seeks(pipeline, first);
    if ((rc = pipeline_run(pipeline, err)))
        return rc;
    for (unsigned i = 0; i < count; i++)
        pipeline_add(pipeline, COMMAND_WRITE_BLOCK, first + i,
                     blocks + (size_t)i * CLASSIC_BLOCK_SIZE, NULL);
    if (goes_on) /* Saves the next batch a round trip. */
        pipeline_add(pipeline, COMMAND_SEEK_TO_DISK, first + count, NULL, NULL);
    rc = pipeline_send(pipeline, err);
    if (self->known_signatures) /* Hashing overlaps with the server's work. */
        known_signatures_note_sent(self->known_signatures, first, count, blocks);
    if (!rc)
        rc = pipeline_receive(pipeline, err);
    if (self->known_signatures && (!rc || rc == EIO))
        known_signatures_note_answer(self->known_signatures, first, count, !rc);
    if (rc)
        self->has_permission = false;
    return rc;
}

static int transfer_partial(struct classic_link *self, const struct block_request *part,
                            struct error *err)
{
    uint8_t block[CLASSIC_BLOCK_SIZE], *inside = block + part->offset % CLASSIC_BLOCK_SIZE;
    unsigned index = (unsigned)(part->offset / CLASSIC_BLOCK_SIZE);
    int rc = read_blocks(self, index, 1, block, err);
    if (rc)
        return rc;
    if (part->op == BLOCK_READ) {
        memcpy(part->data, inside, part->length);
        return 0;
    }
    memcpy(inside, part->data, part->length);
    return write_blocks(self, index, 1, block, false, err);
}

static int transfer(struct classic_link *self, const struct block_request *request,
                    struct error *err)
{
    int rc = 0;
    for (uint64_t done = 0, size; !rc && done < request->length; done += size) {
        uint64_t at = request->offset + done, left = request->length - done;
        bool whole = at % CLASSIC_BLOCK_SIZE == 0 && left >= CLASSIC_BLOCK_SIZE;
        /* Reads behind a failed seek do no harm, so a batch of them may span disks. */
        uint64_t disks = request->op == BLOCK_READ ? PIPELINE_READ_DISKS : 1;
        uint64_t reach = disks * CLASSIC_DISK_SIZE - at % CLASSIC_DISK_SIZE;
        size = whole ? min_u64(round_down(left, CLASSIC_BLOCK_SIZE), reach)
                     : min_u64(left, CLASSIC_BLOCK_SIZE - at % CLASSIC_BLOCK_SIZE);
        struct block_request part = block_request_part(request, done, size);
        unsigned first = (unsigned)(at / CLASSIC_BLOCK_SIZE);
        unsigned count = (unsigned)(size / CLASSIC_BLOCK_SIZE);
        if (!whole)
            rc = transfer_partial(self, &part, err);
        else if (request->op == BLOCK_READ)
            rc = read_blocks(self, first, count, part.data, err);
        else
            rc = write_blocks(self, first, count, part.data, size < left && size == reach, err);
    }
    return rc;
}

static int sign_blocks(struct classic_link *self, unsigned first, unsigned count,
                       struct signature *signatures, struct error *err)
{
    for (unsigned done = 0; done < count; done += CLASSIC_DISK_BLOCKS) {
        unsigned batch = (unsigned)min_u64(count - done, CLASSIC_DISK_BLOCKS);
        for (unsigned i = 0; i < batch; i++)
            pipeline_add(&self->pipeline, COMMAND_SIGN_BLOCK, first + done + i, NULL,
                         self->signature_texts[i]);
        int rc = pipeline_run(&self->pipeline, err);
        if (rc)
            return rc;
        for (unsigned i = 0, named; i < batch; i++) {
            if (signature_parse(self->signature_texts[i], &named, &signatures[done + i]) &&
                named == first + done + i)
                continue;
            error_set(err, EPROTO, "a signature is malformed or names another block");
            return link_break(&self->link, err);
        }
    }
    return 0;
}

static int checksum(struct classic_link *self, const struct block_request *request,
                    struct error *err)
{
    if (!request->inspection.by_signature ||
        (request->offset | request->length) % CLASSIC_BLOCK_SIZE)
        return FAIL(err, EINVAL, "a vendor server signs only whole blocks");
    struct signature signatures[CLASSIC_BLOCKS];
    unsigned count = (unsigned)(request->length / CLASSIC_BLOCK_SIZE);
    int rc =
        sign_blocks(self, (unsigned)(request->offset / CLASSIC_BLOCK_SIZE), count, signatures, err);
    if (!rc)
        *request->inspection.checksum = checksum_signatures(signatures, count);
    return rc;
}

static int classic_submit(struct block *block, const struct block_request *request,
                          struct error *err)
{
    struct classic_link *self = (struct classic_link *)block;
    if (request->op == BLOCK_ZERO || request->op == BLOCK_TRIM)
        return block_write_zeros(block, request, err);
    if (request->op == BLOCK_EXTENT)
        return block_report_data(request);
    if (request->op > BLOCK_CHECKSUM)
        return FAIL(err, ENOTSUP, "a vendor server keeps no sums");
    struct signature unused;
    int64_t sent_at = boot_clock_ms();
    pthread_mutex_lock(&self->lock);
    /* There is nothing to sync, but a flush must not succeed if the server, and its RAM, is gone.
     */
    int rc = request->op == BLOCK_FLUSH      ? sign_blocks(self, 0, 1, &unused, err)
             : request->op == BLOCK_CHECKSUM ? checksum(self, request, err)
                                             : transfer(self, request, err);
    pthread_mutex_unlock(&self->lock);
    if (!rc)
        link_extend_trust(&self->link, sent_at);
    return rc;
}

/* The server takes one client at a time, so the open connection is the lease. After a gap in the
 * watch, in which its end may have gone unseen, only an answer renews it. */
static void classic_watch(struct link *link)
{
    struct classic_link *self = (struct classic_link *)link;
    struct error err;
    int64_t began = boot_clock_ms();
    if (!tcp_peer_has_left(link->fd, WATCH_MS)) {
        if (boot_clock_ms() < *link->trusted_until)
            link_extend_trust(link, began);
        else
            block_flush(&link->block, &err);
        return;
    }
    error_set(&err, EPIPE, "the connection was closed");
    pthread_mutex_lock(&self->lock); /* A request under way may know a better reason. */
    link_break(link, &err);
    pthread_mutex_unlock(&self->lock);
}

static void classic_close(struct block *block)
{
    struct classic_link *self = (struct classic_link *)block;
    hang_up(self->pipeline.stream, self->pipeline.in_doubt);
    free(self->pipeline.stream);
    free(self);
}

int classic_link_open(const struct target *target, struct stream *stream, enum framing framing,
                      struct link **link, struct error *err)
{
    static const struct link_ops OPS = {
        {.submit = classic_submit, .traits = link_traits, .close = classic_close},
        .watch = classic_watch};
    struct dialect dialect = {.framing = framing};
    stream->quick_ack = true;
    if (detect_dialect(stream, &dialect, err))
        return error_nonzero(greeting_failed(err));
    int rc = target_check_dialect(target, &dialect, err);
    if (rc)
        return rc;
    struct classic_link *self = calloc(1, sizeof *self);
    if (!self)
        return FAIL_MEMORY(err);
    self->link.info = (struct ext_info){.size = CLASSIC_SIZE,
                                        .disk_size = CLASSIC_DISK_SIZE,
                                        .disks = CLASSIC_DISKS,
                                        .dialect = dialect};
    link_init(&self->link, &OPS, target, stream->fd);
    pthread_mutex_init(&self->lock, NULL);
    self->pipeline.link = &self->link;
    self->pipeline.stream = stream;
    self->pipeline.disk = POSITION_UNKNOWN;
    *link = &self->link;
    return 0;
}

int classic_link_op(struct link *link, uint32_t op, uint8_t *block, struct error *err)
{
    struct classic_link *self = (struct classic_link *)link;
    enum command command = op_decode(&link->info.dialect, op).command;
    pthread_mutex_lock(&self->lock);
    pipeline_add_op(&self->pipeline, op, command == COMMAND_WRITE_BLOCK ? block : NULL, block);
    int rc = pipeline_run(&self->pipeline, err);
    if (command == COMMAND_WRITE_PERMISSION || command == COMMAND_REVOKE_WRITE_PERMISSION)
        self->has_permission = command == COMMAND_WRITE_PERMISSION;
    pthread_mutex_unlock(&self->lock);
    return rc;
}

int classic_link_command(struct link *link, enum command command, struct error *err)
{
    return classic_link_op(link, op_encode(&link->info.dialect, command, 0, 0), NULL, err);
}

int classic_link_is_mounted(struct link *link, bool *mounted, struct error *err)
{
    int rc = classic_link_command(link, COMMAND_SEEK_TO_DISK, err);
    *mounted = !rc;
    return rc == EIO ? 0 : rc;
}

int classic_link_sign_all(struct link *link, struct signature signatures[CLASSIC_BLOCKS],
                          struct error *err)
{
    struct classic_link *self = (struct classic_link *)link;
    pthread_mutex_lock(&self->lock);
    int64_t sent_at = boot_clock_ms();
    int rc = sign_blocks(self, 0, CLASSIC_BLOCKS, signatures, err);
    if (!rc)
        link_extend_trust(link, sent_at);
    pthread_mutex_unlock(&self->lock);
    return rc;
}

void classic_link_track_signatures(struct link *link, struct known_signatures *known_signatures)
{
    ((struct classic_link *)link)->known_signatures = known_signatures;
}

int classic_link_position(struct link *link)
{
    const struct pipeline *pipeline = &((struct classic_link *)link)->pipeline;
    if (pipeline->disk == POSITION_UNKNOWN || pipeline->block >= CLASSIC_DISK_BLOCKS)
        return -1;
    return pipeline->disk * CLASSIC_DISK_BLOCKS + pipeline->block;
}

uint64_t classic_link_cost(struct link *link)
{
    return ((struct classic_link *)link)->pipeline.cost;
}
