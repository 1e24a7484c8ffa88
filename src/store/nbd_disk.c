#include "store/nbd_disk.h"

#include "block/zeros.h"
#include "store/sync_state.h"
#include "util/numbers.h"
#include "util/thread.h"

#include <libnbd.h>
#include <stdlib.h>
#include <string.h>

enum { CONNECT_TIMEOUT_MS = 5000, REQUEST_TIMEOUT_MS = 60000 };

struct nbd_disk {
    struct block block;
    pthread_mutex_t lock; /* Guards the next three, and allows one request at a time. */
    struct nbd_handle *nbd;
    bool unflushed;    /* On this connection. */
    bool lost_changes; /* A connection ended with changes unflushed. */
    bool read_only, can_zero;
    uint64_t max_transfer;
    unsigned traits;
    struct sync_state sync;
    char uri[];
};

bool is_nbd_uri(const char *path)
{
    return strncmp(path, "nbd", 3) == 0 && strstr(path, "://");
}

static int nbd_failure(const struct nbd_disk *disk, struct error *err)
{
    int code = nbd_get_errno();
    return FAIL(err, code == ENOSPC || code == ENOMEM ? code : EIO, "disk %s: %s", disk->uri,
                nbd_get_error());
}

static int handshake(struct nbd_disk *disk, struct error *err)
{
    struct nbd_handle *nbd = disk->nbd;
    if (!nbd || nbd_set_uri_allow_local_file(nbd, true) ||
        nbd_add_meta_context(nbd, LIBNBD_CONTEXT_BASE_ALLOCATION) ||
        nbd_aio_connect_uri(nbd, disk->uri))
        return nbd_failure(disk, err);
    for (int64_t deadline = now_ms() + CONNECT_TIMEOUT_MS; nbd_aio_is_connecting(nbd);) {
        if (now_ms() > deadline)
            return FAIL(err, EIO, "disk %s does not answer; is it busy with another client?",
                        disk->uri);
        if (nbd_poll(nbd, 100) < 0)
            return nbd_failure(disk, err);
    }
    int64_t size = nbd_get_size(nbd);
    if (size < 0)
        return nbd_failure(disk, err);
    if (size == 0 || (disk->block.size && disk->block.size != (uint64_t)size))
        return FAIL(err, EIO, "disk %s is empty or has changed its size", disk->uri);
    if (nbd_get_block_size(nbd, LIBNBD_SIZE_MINIMUM) > 1)
        return FAIL(err, EINVAL,
                    "disk %s takes only aligned requests; put nbdkit's blocksize filter in front",
                    disk->uri);
    if (!disk->read_only && (nbd_is_read_only(nbd) || nbd_can_flush(nbd) != 1))
        return FAIL(err, EROFS, "disk %s is read-only or cannot flush; give --read-only",
                    disk->uri);
    return 0;
}

static void disconnect(struct nbd_disk *disk)
{
    nbd_close(disk->nbd);
    disk->nbd = NULL;
    disk->lost_changes |= disk->unflushed;
}

static bool is_connected(const struct nbd_disk *disk)
{
    return disk->nbd && nbd_aio_is_ready(disk->nbd);
}

static int ensure_connected(struct nbd_disk *disk, struct error *err)
{
    if (is_connected(disk))
        return 0;
    disconnect(disk);
    disk->nbd = nbd_create();
    int rc = handshake(disk, err);
    if (rc)
        disconnect(disk);
    return rc;
}

static int note_extent(void *user_data, const char *context, uint64_t offset, uint32_t *entries,
                       size_t count, int *error)
{
    (void)offset, (void)error;
    const uint32_t empty = LIBNBD_STATE_HOLE | LIBNBD_STATE_ZERO;
    struct block_extent *extent = user_data;
    if (strcmp(context, LIBNBD_CONTEXT_BASE_ALLOCATION) == 0 && count >= 2 && entries[0])
        *extent = (struct block_extent){min_u64(entries[0], extent->length),
                                        (entries[1] & empty) == empty};
    return 0;
}

/* Returns the command's cookie, or -1. */
static int64_t issue(struct nbd_handle *nbd, const struct block_request *request)
{
    nbd_completion_callback none = {0};
    if (request->op == BLOCK_FLUSH)
        return nbd_aio_flush(nbd, none, 0);
    if (request->op == BLOCK_READ)
        return nbd_aio_pread(nbd, request->data, request->length, request->offset, none, 0);
    if (request->op == BLOCK_WRITE)
        return nbd_aio_pwrite(nbd, request->data, request->length, request->offset, none, 0);
    if (request->op != BLOCK_EXTENT) /* NBD's own trim promises no zeros. */
        return nbd_aio_zero(nbd, request->length, request->offset, none,
                            request->op == BLOCK_ZERO ? LIBNBD_CMD_FLAG_NO_HOLE : 0);
    nbd_extent_callback callback = {.callback = note_extent, .user_data = request->data};
    return nbd_aio_block_status(nbd, request->length, request->offset, callback, none,
                                LIBNBD_CMD_FLAG_REQ_ONE);
}

static int perform(struct nbd_disk *disk, const struct block_request *request, struct error *err)
{
    int64_t deadline = now_ms() + REQUEST_TIMEOUT_MS, cookie = issue(disk->nbd, request);
    int done = cookie < 0 ? -1 : 0;
    while (!done && !(done = nbd_aio_command_completed(disk->nbd, (uint64_t)cookie))) {
        int64_t left = deadline - now_ms();
        if (left <= 0 || nbd_poll(disk->nbd, (int)left) < 0) {
            int rc = left > 0
                         ? nbd_failure(disk, err)
                         : FAIL(err, ETIMEDOUT, "disk %s has not answered for a minute", disk->uri);
            /* A silent server may yet apply the change, on top of a later one. */
            disk->unflushed |= left <= 0 && block_op_changes(request->op);
            disconnect(disk);
            return rc;
        }
    }
    return done < 0 ? nbd_failure(disk, err) : 0;
}

static int attempt(struct nbd_disk *disk, const struct block_request *request, struct error *err)
{
    if (ensure_connected(disk, err))
        return err->code;
    if (disk->lost_changes && !block_op_changes(request->op))
        return FAIL(err, EIO, "disk %s was disconnected before a flush; restart jbod_server",
                    disk->uri);
    if (request->op == BLOCK_EXTENT) {
        block_report_data(request);
        if (nbd_can_meta_context(disk->nbd, LIBNBD_CONTEXT_BASE_ALLOCATION) != 1)
            return 0;
    }
    return perform(disk, request, err);
}

static int submit_part(struct nbd_disk *disk, const struct block_request *part, struct error *err)
{
    pthread_mutex_lock(&disk->lock);
    bool seemed_connected = is_connected(disk);
    int rc = attempt(disk, part, err);
    /* Only a request finds out that an idle connection has died. */
    if (rc && rc != ETIMEDOUT && seemed_connected && !is_connected(disk))
        rc = attempt(disk, part, err);
    if (!rc && block_op_changes(part->op))
        disk->sync.changes += disk->unflushed = true;
    if (!rc && part->op == BLOCK_FLUSH)
        disk->unflushed = false;
    pthread_mutex_unlock(&disk->lock);
    return rc;
}

static int sync_export(struct block *block, struct error *err)
{
    return submit_part((struct nbd_disk *)block, &(struct block_request){.op = BLOCK_FLUSH}, err);
}

static int nbd_submit(struct block *block, const struct block_request *request, struct error *err)
{
    struct nbd_disk *disk = (struct nbd_disk *)block;
    if (request->op == BLOCK_FLUSH)
        return sync_state_flush(&disk->sync, sync_export, block, err);
    if ((request->op == BLOCK_ZERO || request->op == BLOCK_TRIM) && !disk->can_zero)
        return block_write_zeros(block, request, err);
    bool moves_data = request->op == BLOCK_READ || request->op == BLOCK_WRITE;
    uint64_t step = moves_data ? disk->max_transfer : GIB;
    uint64_t total = request->op == BLOCK_EXTENT ? min_u64(step, request->length) : request->length;
    int rc = 0;
    for (uint64_t done = 0; !rc && done < total; done += step) {
        struct block_request part = block_request_part(request, done, min_u64(step, total - done));
        rc = submit_part(disk, &part, err);
    }
    return !rc && request->fua ? block_flush(block, err) : rc;
}

static unsigned nbd_traits(struct block *block)
{
    return ((struct nbd_disk *)block)->traits;
}

static void nbd_disk_close(struct block *block)
{
    struct nbd_disk *disk = (struct nbd_disk *)block;
    if (is_connected(disk))
        nbd_aio_disconnect(disk->nbd, 0);
    disconnect(disk);
    free(disk);
}

int nbd_disk_open(const char *uri, bool read_only, struct block **out, struct error *err)
{
    static const struct block_ops OPS = {
        .submit = nbd_submit, .traits = nbd_traits, .close = nbd_disk_close};
    struct nbd_disk *disk = calloc(1, sizeof *disk + strlen(uri) + 1);
    if (!disk)
        return FAIL_MEMORY(err);
    disk->block.ops = &OPS;
    disk->read_only = read_only;
    memcpy(disk->uri, uri, strlen(uri) + 1);
    pthread_mutex_init(&disk->lock, NULL);
    sync_state_init(&disk->sync);
    /* Flushing a predecessor's writes now means that a later outage puts only ours in doubt. */
    if (ensure_connected(disk, err) || (!read_only && block_flush(&disk->block, err))) {
        nbd_disk_close(&disk->block);
        return error_nonzero(err->code);
    }
    int64_t limit = nbd_get_block_size(disk->nbd, LIBNBD_SIZE_MAXIMUM);
    disk->max_transfer = limit > 0 ? min_u64((uint64_t)limit, MIB) : MIB;
    disk->block.size = (uint64_t)nbd_get_size(disk->nbd);
    disk->can_zero = nbd_can_zero(disk->nbd) == 1;
    disk->traits = BLOCK_LIVE | BLOCK_BYTEWISE | (read_only ? 0 : BLOCK_WRITABLE);
    if (disk->can_zero && nbd_can_trim(disk->nbd) == 1)
        disk->traits |= BLOCK_SPARSE;
    *out = &disk->block;
    return 0;
}
