/* Opens and closes a remote, and does what is not I/O: headers, size and reports. */
#include "link/extension.h"
#include "remote/internal.h"

#include <stdlib.h>

static unsigned remote_traits(struct block *block)
{
    struct remote *remote = (struct remote *)block;
    return remote->traits & ~(remote->options.writer->deposed ? (unsigned)BLOCK_LIVE : 0);
}

static int64_t remote_trusted_until(struct block *block)
{
    return ((struct remote *)block)->trusted_until;
}

void remote_retire(struct block *block)
{
    struct remote *remote = (struct remote *)block;
    struct error closing;
    error_set(&closing, ECANCELED, "closing");
    pthread_mutex_lock(&remote->lock);
    bool was_retired = remote->is_retired;
    remote->is_retired = true;
    remote->connector.stopping = true;
    remote->flusher.stopping = true;
    remote->state = REMOTE_REFUSED;
    error_set(&remote->why, ESTALE, "%s is no longer a raw JBOD", remote_name(remote));
    if (remote->link)
        link_break(remote->link, &closing);
    remote_publish_traits(remote);
    pthread_cond_broadcast(&remote->changed);
    pthread_mutex_unlock(&remote->lock);
    if (was_retired)
        return;
    routine_stop(&remote->flusher);
    routine_stop(&remote->connector);
    remote_close_link(remote);
    pthread_mutex_lock(&remote->lock);
    backlog_flushed(&remote->backlog, UINT64_MAX);
    pthread_mutex_unlock(&remote->lock);
    remote->options.writer->remotes--;
}

static void remote_close(struct block *block)
{
    struct remote *remote = (struct remote *)block;
    remote_retire(block);
    backlog_free(&remote->backlog);
    if (!remote->options.slot)
        free(remote->known_signatures);
    for (struct move *move = remote->last_move, *earlier; move; move = earlier) {
        earlier = move->earlier;
        free(move);
    }
    free(remote);
}

int remote_prepend(struct block *block, const void *header, size_t size, struct error *err)
{
    struct remote *remote = (struct remote *)block;
    const char *address = remote_name(remote);
    struct link *link;
    pthread_mutex_lock(&remote->lock);
    int rc = remote_hold_link(remote, 0, &link, err);
    if (rc) {
        pthread_mutex_unlock(&remote->lock);
        return rc;
    }
    if (!(link->info.flags & EXT_REVISED))
        rc = FAIL(err, ENOTSUP, "%s is %s, which has no room for a label beside the data", address,
                  link->extension ? "an older jbod_server" : "a vendor server");
    else if (link->info.flags & EXT_FORGETS_WRITER && link->info.flags & EXT_DURABLE)
        rc = FAIL(err, EINVAL, "%s has nowhere to keep a label; restart it with --state FILE",
                  address);
    else if (remote->loss.unreported)
        rc = remote_fail_for_loss(remote, err);
    if (!rc && header) {
        remote->may_have_header = remote->is_prepending = true;
        pthread_mutex_unlock(&remote->lock);
        rc = extension_link_prepend(link, header, size, err);
        pthread_mutex_lock(&remote->lock);
        remote->is_prepending = !rc;
        remote->may_have_header = !rc || link->broken;
    }
    remote_let_link_go(remote);
    pthread_mutex_unlock(&remote->lock);
    return rc;
}

bool remote_may_have_header(struct block *block)
{
    return ((struct remote *)block)->may_have_header;
}

int remote_strip(struct block *block, struct error *err)
{
    struct remote *remote = (struct remote *)block;
    struct link *link;
    pthread_mutex_lock(&remote->lock);
    int rc = remote_hold_link(remote, 0, &link, err);
    pthread_mutex_unlock(&remote->lock);
    if (rc)
        return rc;
    rc = link->info.flags & EXT_REVISED
             ? extension_link_strip(link, err)
             : FAIL(err, ENOTSUP, "%s has no header", remote_name(remote));
    pthread_mutex_lock(&remote->lock);
    remote_let_link_go(remote);
    pthread_mutex_unlock(&remote->lock);
    return rc;
}

/* One of `read` and `write` is NULL. */
static int transfer_note(struct remote *remote, uint8_t *read, const uint8_t *write,
                         struct error *err)
{
    struct link *link;
    pthread_mutex_lock(&remote->lock);
    int rc = remote_hold_link(remote, NO_DEADLINE, &link, err);
    pthread_mutex_unlock(&remote->lock);
    if (rc)
        return rc;
    rc = read ? extension_link_read_note(link, read, err)
              : extension_link_write_note(link, write, err);
    pthread_mutex_lock(&remote->lock);
    remote_let_link_go(remote);
    pthread_mutex_unlock(&remote->lock);
    return rc;
}

int remote_read_note(struct block *block, uint8_t note[EXT_NOTE_SIZE], struct error *err)
{
    return transfer_note((struct remote *)block, note, NULL, err);
}

int remote_write_note(struct block *block, const uint8_t note[EXT_NOTE_SIZE], struct error *err)
{
    return transfer_note((struct remote *)block, NULL, note, err);
}

int remote_call_layers(struct block *block, const void *request, size_t size, void *reply,
                       size_t *reply_size, const atomic_bool *dispensable, struct error *err)
{
    struct remote *remote = (struct remote *)block;
    struct link *link;
    pthread_mutex_lock(&remote->lock);
    int rc = remote_hold_link(remote, 0, &link, err);
    pthread_mutex_unlock(&remote->lock);
    if (rc)
        return rc;
    rc = extension_link_call_layers(link, request, size, reply, reply_size, dispensable, err);
    pthread_mutex_lock(&remote->lock);
    remote_let_link_go(remote);
    pthread_mutex_unlock(&remote->lock);
    return rc;
}

int remote_open(const struct remote_options *options, const atomic_bool *cancel, struct block **out,
                struct error *err)
{
    static const struct block_ops OPS = {.submit = remote_submit,
                                         .traits = remote_traits,
                                         .close = remote_close,
                                         .trusted_until = remote_trusted_until};
    struct remote *remote = calloc(1, sizeof *remote);
    if (!remote)
        return FAIL_MEMORY(err);
    remote->block.ops = &OPS;
    remote->options = *options;
    remote->target = &remote->options.target;
    remote->continuity = options->slot ? &options->slot->continuity : &remote->own_continuity;
    remote->known_signatures = options->slot ? &options->slot->known_signatures : NULL;
    options->writer->remotes++;
    routine_init(&remote->connector, remote_keep_connected, remote);
    routine_init(&remote->flusher, remote_flush_in_background, remote);
    pthread_mutex_init(&remote->lock, NULL);
    pthread_cond_init(&remote->changed, NULL);
    range_lock_init(&remote->ranges);
    backlog_init(&remote->backlog);
    int rc = remote_connect(remote, cancel, err);
    if (rc) {
        remote_close(&remote->block);
        return rc;
    }
    remote->block.size = remote->continuity->size;
    *out = &remote->block;
    return 0;
}

int remote_check_inheritance(struct block *block, struct error *err)
{
    const struct error *reason = &((struct remote *)block)->why_it_may_lack;
    return reason->code ? FAIL(err, reason->code, "%s", reason->text) : 0;
}

bool remote_is_modified(struct block *block)
{
    struct remote *remote = (struct remote *)block;
    pthread_mutex_lock(&remote->lock);
    bool is_modified = remote->info.flags & EXT_MODIFIED;
    pthread_mutex_unlock(&remote->lock);
    return is_modified;
}

void remote_note_labelled(struct block *block)
{
    struct error ignored; /* After a failure, the JBOD still counts as modified. */
    ((struct remote *)block)->continuity->may_lack_writes = false;
    if (remote_is_modified(block))
        remote_mark(block, &ignored);
}

void remote_flush_inheritance(struct block *block)
{
    struct remote *remote = (struct remote *)block;
    struct error ignored; /* The user's first flush will meet the same failure. */
    if (remote->info.flags & EXT_DURABLE && block_has(block, BLOCK_WRITABLE))
        block_submit(block, &INTERNAL_FLUSH, &ignored);
}

uint64_t remote_capacity(struct block *block)
{
    struct remote *remote = (struct remote *)block;
    pthread_mutex_lock(&remote->lock);
    uint64_t size = remote->info.size;
    pthread_mutex_unlock(&remote->lock);
    return size;
}

int remote_refresh_capacity(struct block *block, struct error *err)
{
    struct remote *remote = (struct remote *)block;
    struct link *link;
    uint64_t size = 0;
    if (id_is_none(&remote->options.target.volume))
        return 0;
    pthread_mutex_lock(&remote->lock);
    int rc = remote_hold_link(remote, 0, &link, err);
    if (!rc) {
        pthread_mutex_unlock(&remote->lock);
        rc = extension_link_ask_size(link, &size, err);
        pthread_mutex_lock(&remote->lock);
        remote->info.size = max_u64(remote->info.size, size);
        remote_let_link_go(remote);
    }
    pthread_mutex_unlock(&remote->lock);
    return rc;
}

struct id remote_server(struct block *block)
{
    struct remote *remote = (struct remote *)block;
    pthread_mutex_lock(&remote->lock);
    struct id server = remote->server;
    pthread_mutex_unlock(&remote->lock);
    return server;
}

void remote_shed(struct block *block)
{
    struct remote *remote = (struct remote *)block;
    pthread_mutex_lock(&remote->lock);
    if (remote->state == REMOTE_UP && remote->link->extension) {
        backlog_shed(&remote->backlog);
        extension_link_shed(remote->link);
    }
    pthread_mutex_unlock(&remote->lock);
}

void remote_wake(struct block *block)
{
    routine_wake(&((struct remote *)block)->connector);
}

void remote_resize(struct block *block, uint64_t size)
{
    ((struct remote *)block)->continuity->size = size;
    block->size = size;
}

int remote_start(struct block *block, struct error *err)
{
    struct remote *remote = (struct remote *)block;
    int rc = routine_start(&remote->connector, err);
    return rc ? rc : routine_start(&remote->flusher, err);
}

void remote_report(struct block *block, struct remote_report *report)
{
    struct remote *remote = (struct remote *)block;
    pthread_mutex_lock(&remote->lock);
    *report = (struct remote_report){.state = remote->state,
                                     .extension = !remote->continuity->is_classic,
                                     .summed = remote->info.flags & EXT_SUMMED,
                                     .durable = remote->info.flags & EXT_DURABLE,
                                     .retained = remote->backlog.used,
                                     .dialect = remote->info.dialect,
                                     .errors = remote->errors,
                                     .reconnections = remote->reconnections,
                                     .why = remote->why};
    if (remote->state == REMOTE_UP) {
        struct lanes_report lanes = extension_link_lanes(remote->link);
        report->lanes = lanes.count;
        report->uses_local_socket = lanes.are_local;
        report->space = remote->room.space;
        report->is_low_on_space = remote->room.is_low;
        report->is_full = remote->room.is_full;
        report->has_lost_writes = remote->loss.unreported;
    }
    if (report->is_full) {
        error_set(&report->why, ENOSPC,
                  "its disk is full; it takes writes again once there is room");
    }
    if (report->has_lost_writes)
        error_set(&report->why, EREMOTEIO,
                  "it restarted and may have lost writes; their range cannot be read until a "
                  "client's flush has failed to say so");
    pthread_mutex_unlock(&remote->lock);
    if (writer_check(remote->options.writer, &report->why))
        report->state = REMOTE_REFUSED;
}
