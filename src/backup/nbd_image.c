#include "backup/nbd_image.h"

#include "block/zeros.h"
#include "store/nbd_channel.h"

#include <stdlib.h>

enum { CONNECT_TIMEOUT_MS = 30000, POLL_MS = 100 };
#define LONGEST_QUERY (4 * GIB - MIB)

struct nbd_image {
    struct block block;
    struct nbd_channel channel;
    bool can_zero, can_flush, can_map;
    uint64_t max_transfer;
};

static int send_in_parts(struct nbd_image *image, const struct block_request *request,
                         uint64_t most, struct error *err)
{
    int rc = 0;
    for (uint64_t done = 0; !rc && done < request->length; done += most) {
        struct block_request part =
            block_request_part(request, done, min_u64(most, request->length - done));
        rc = nbd_channel_call(&image->channel, &part, err);
    }
    return rc;
}

static int find_extent(struct nbd_image *image, const struct block_request *request,
                       struct error *err)
{
    if (!image->can_map)
        return block_report_data(request);
    struct block_request part =
        block_request_part(request, 0, min_u64(request->length, LONGEST_QUERY));
    block_report_data(&part);
    return nbd_channel_call(&image->channel, &part, err);
}

static int submit(struct block *block, const struct block_request *request, struct error *err)
{
    struct nbd_image *image = (struct nbd_image *)block;
    switch (request->op) {
    case BLOCK_READ:
    case BLOCK_WRITE:
        return send_in_parts(image, request, image->max_transfer, err);
    case BLOCK_TRIM:
        return image->can_zero ? send_in_parts(image, request, GIB, err)
                               : block_write_zeros(block, request, err);
    case BLOCK_EXTENT:
        return find_extent(image, request, err);
    case BLOCK_FLUSH:
        return image->can_flush ? nbd_channel_call(&image->channel, request, err) : 0;
    default:
        return block_refuse(image->channel.uri, request, err);
    }
}

static void close_image(struct block *block)
{
    nbd_channel_end(&((struct nbd_image *)block)->channel);
    free(block);
}

static int refuse_connection(const char *uri, struct error *err)
{
    return FAIL(err, EIO, "cannot connect to %s: %s", uri, nbd_get_error());
}

static int connect_to(const struct census *census, struct nbd_handle *nbd, const char *uri,
                      struct error *err)
{
    if (!nbd || nbd_set_uri_allow_local_file(nbd, true) ||
        nbd_add_meta_context(nbd, LIBNBD_CONTEXT_BASE_ALLOCATION) || nbd_aio_connect_uri(nbd, uri))
        return refuse_connection(uri, err);
    for (int64_t deadline = now_ms() + CONNECT_TIMEOUT_MS; nbd_aio_is_connecting(nbd);) {
        if (nbd_poll(nbd, POLL_MS) < 0 && nbd_get_errno() != EINTR)
            return refuse_connection(uri, err);
        if (census_check_stopping(census, err))
            return err->code;
        if (now_ms() > deadline)
            return FAIL(err, ETIMEDOUT, "%s does not answer; is it busy with another client?", uri);
    }
    return nbd_get_size(nbd) < 0 ? refuse_connection(uri, err) : 0;
}

static int learn_abilities(const struct census *census, struct nbd_image *image,
                           struct nbd_handle *nbd, bool is_target, struct error *err)
{
    const char *uri = image->channel.uri;
    int64_t most = nbd_get_block_size(nbd, LIBNBD_SIZE_MAXIMUM);
    if (nbd_get_block_size(nbd, LIBNBD_SIZE_MINIMUM) > VOLUME_BLOCK)
        return FAIL(err, EINVAL,
                    "%s takes no request as small as 4 KiB; put nbdkit's blocksize filter in front",
                    uri);
    if (is_target && nbd_is_read_only(nbd))
        return FAIL(err, EROFS, "%s is read-only", uri);
    image->block.size = (uint64_t)nbd_get_size(nbd);
    image->max_transfer = most > 0 ? min_u64((uint64_t)most, MIB) : MIB;
    image->can_zero = nbd_can_zero(nbd) == 1;
    image->can_flush = nbd_can_flush(nbd) == 1;
    image->can_map = nbd_can_meta_context(nbd, LIBNBD_CONTEXT_BASE_ALLOCATION) == 1;
    if (is_target && !image->can_flush)
        log_line(census->observer.warn, "%s cannot flush, so the image may not be durable", uri);
    return 0;
}

int nbd_image_open(const struct census *census, const char *uri, bool is_target, struct block **out,
                   struct error *err)
{
    static const struct block_ops OPS = {.submit = submit, .close = close_image};
    struct nbd_image *image = calloc(1, sizeof *image);
    if (!image)
        return FAIL_MEMORY(err);
    image->block.ops = &OPS;
    struct nbd_handle *nbd = nbd_create();
    if (nbd_channel_init(&image->channel, uri, err) || connect_to(census, nbd, uri, err) ||
        learn_abilities(census, image, nbd, is_target, err)) {
        nbd_close(nbd);
        close_image(&image->block);
        return error_nonzero(err->code);
    }
    nbd_channel_attach(&image->channel, nbd);
    *out = &image->block;
    return 0;
}
