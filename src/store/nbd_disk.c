#include "store/nbd_disk.h"

#include "block/zeros.h"
#include "store/nbd_channel.h"
#include "store/sync_state.h"
#include "transport/timed_call.h"
#include "util/numbers.h"
#include "util/thread.h"

#include <stdlib.h>
#include <string.h>

enum { CONNECT_TIMEOUT_MS = 5000 };

struct nbd_disk {
    struct block block;
    struct nbd_channel channel;
    struct sync_state sync;
    bool read_only;
    /* What the server offers may change when it restarts. */
    atomic_bool can_zero, can_fua, can_map;
    _Atomic uint64_t max_transfer;
    atomic_uint traits;
    char uri[];
};

bool is_nbd_uri(const char *path)
{
    return strncmp(path, "nbd", 3) == 0 && strstr(path, "://");
}

static int nbd_failure(const char *uri, struct error *err)
{
    return FAIL(err, nbd_get_errno() == ENOMEM ? ENOMEM : EIO, "disk %s: %s", uri, nbd_get_error());
}

/* It has its own copy of the URI, because it may outlive the disk. */
struct dial {
    struct nbd_handle *nbd;
    int rc;
    struct error err;
    char uri[];
};

static void run_dial(void *argument)
{
    struct dial *dial = argument;
    struct nbd_handle *nbd = dial->nbd = nbd_create();
    if (!nbd || nbd_set_uri_allow_local_file(nbd, true) ||
        nbd_add_meta_context(nbd, LIBNBD_CONTEXT_BASE_ALLOCATION) ||
        nbd_aio_connect_uri(nbd, dial->uri))
        dial->rc = nbd_failure(dial->uri, &dial->err);
}

static void discard_dial(void *argument)
{
    struct dial *dial = argument;
    nbd_close(dial->nbd);
    free(dial);
}

/* libnbd waits for the resolver without a limit, even in its asynchronous call. Giving it an
 * address in place of the name would make TLS check the certificate against the address. */
static int start_connecting(const char *uri, struct nbd_handle **nbd, struct error *err)
{
    size_t uri_size = strlen(uri) + 1;
    struct dial *dial = calloc(1, sizeof *dial + uri_size);
    if (!dial)
        return FAIL_MEMORY(err);
    memcpy(dial->uri, uri, uri_size);
    int rc = timed_call(run_dial, discard_dial, dial, now_ms() + CONNECT_TIMEOUT_MS, NULL, err);
    if (rc == ETIMEDOUT)
        return FAIL(err, EIO,
                    "disk %s: cannot resolve its host: no answer within the timeout; check the "
                    "name servers, or give the address",
                    uri);
    if (rc)
        return rc;
    *nbd = dial->nbd;
    if ((rc = dial->rc))
        *err = dial->err;
    free(dial);
    return rc;
}

static int handshake(struct nbd_disk *disk, struct nbd_handle *nbd, struct error *err)
{
    for (int64_t deadline = now_ms() + CONNECT_TIMEOUT_MS; nbd_aio_is_connecting(nbd);) {
        if (now_ms() > deadline)
            return FAIL(err, EIO, "disk %s does not answer; is it busy with another client?",
                        disk->uri);
        if (nbd_poll(nbd, 100) < 0)
            return nbd_failure(disk->uri, err);
    }
    int64_t size = nbd_get_size(nbd);
    if (size < 0)
        return nbd_failure(disk->uri, err);
    if (size == 0 || disk->block.size > (uint64_t)size)
        return FAIL(err, EIO, "disk %s is empty or has shrunk", disk->uri);
    if (nbd_get_block_size(nbd, LIBNBD_SIZE_MINIMUM) > 1)
        return FAIL(err, EINVAL,
                    "disk %s takes only aligned requests; put nbdkit's blocksize filter in front",
                    disk->uri);
    if (!disk->read_only && (nbd_is_read_only(nbd) || nbd_can_flush(nbd) != 1))
        return FAIL(err, EROFS, "disk %s is read-only or cannot flush; give --read-only",
                    disk->uri);
    return 0;
}

int nbd_disk_reconnect(struct block *block, struct error *err)
{
    struct nbd_disk *disk = (struct nbd_disk *)block;
    struct nbd_handle *nbd = NULL;
    int rc = start_connecting(disk->uri, &nbd, err);
    if (!rc)
        rc = handshake(disk, nbd, err);
    if (rc) {
        nbd_close(nbd);
        return rc;
    }
    if (!block->size)
        block->size = (uint64_t)nbd_get_size(nbd);
    int64_t limit = nbd_get_block_size(nbd, LIBNBD_SIZE_MAXIMUM);
    disk->max_transfer = limit > 0 ? min_u64((uint64_t)limit, MIB) : MIB;
    disk->can_zero = nbd_can_zero(nbd) == 1;
    disk->can_fua = nbd_can_fua(nbd) == 1;
    disk->can_map = nbd_can_meta_context(nbd, LIBNBD_CONTEXT_BASE_ALLOCATION) == 1;
    disk->traits = BLOCK_LIVE | BLOCK_BYTEWISE | (disk->can_map ? BLOCK_TELLS_ALLOCATION : 0) |
                   (disk->read_only ? 0 : BLOCK_WRITABLE) |
                   (disk->can_zero && nbd_can_trim(nbd) == 1 ? BLOCK_SPARSE : 0);
    nbd_channel_attach(&disk->channel, nbd);
    return 0;
}

bool nbd_disk_is_down(struct block *block)
{
    return ((struct nbd_disk *)block)->channel.is_down;
}

static int sync_export(struct block *block, struct error *err)
{
    return nbd_channel_call(&((struct nbd_disk *)block)->channel,
                            &(struct block_request){.op = BLOCK_FLUSH}, err);
}

static int find_extent(struct nbd_disk *disk, const struct block_request *request,
                       struct error *err)
{
    struct block_request part = block_request_part(
        request, 0, disk->can_map ? min_u64(request->length, GIB) : request->length);
    block_report_data(&part);
    return disk->can_map ? nbd_channel_call(&disk->channel, &part, err) : 0;
}

static int read_or_change(struct nbd_disk *disk, const struct block_request *request,
                          struct error *err)
{
    struct block *block = &disk->block;
    bool moves_data = request->op == BLOCK_READ || request->op == BLOCK_WRITE;
    if (!moves_data && !disk->can_zero)
        return block_write_zeros(block, request, err);
    bool changes = request->op != BLOCK_READ, fua = changes && request->fua && disk->can_fua;
    uint64_t step = moves_data ? disk->max_transfer : GIB;
    int rc = 0;
    for (uint64_t done = 0; !rc && done < request->length; done += step) {
        struct block_request part =
            block_request_part(request, done, min_u64(step, request->length - done));
        part.fua = fua;
        rc = nbd_channel_call(&disk->channel, &part, err);
    }
    if (changes && (rc || !fua))
        disk->sync.changes++;
    return !rc && changes && request->fua && !fua ? block_flush(block, err) : rc;
}

static int nbd_submit(struct block *block, const struct block_request *request, struct error *err)
{
    struct nbd_disk *disk = (struct nbd_disk *)block;
    switch (request->op) {
    case BLOCK_READ:
    case BLOCK_WRITE:
    case BLOCK_ZERO:
    case BLOCK_TRIM:
        return read_or_change(disk, request, err);
    case BLOCK_FLUSH:
        return sync_state_flush(&disk->sync, sync_export, block, err);
    case BLOCK_EXTENT:
        return find_extent(disk, request, err);
    default:
        return FAIL(err, ENOTSUP, "disk %s does not know operation %d", disk->uri,
                    (int)request->op);
    }
}

static unsigned nbd_traits(struct block *block)
{
    return ((struct nbd_disk *)block)->traits;
}

static void nbd_disk_close(struct block *block)
{
    nbd_channel_end(&((struct nbd_disk *)block)->channel);
    free(block);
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
    sync_state_init(&disk->sync);
    /* Flushing a predecessor's writes now means that a later outage puts only ours in doubt. */
    if (nbd_channel_init(&disk->channel, disk->uri, err) || nbd_disk_reconnect(&disk->block, err) ||
        (!read_only && block_flush(&disk->block, err))) {
        nbd_disk_close(&disk->block);
        return error_nonzero(err->code);
    }
    *out = &disk->block;
    return 0;
}
