/* Opens a chain, and divides each request between the header and the data. */
#include "layer/chain.h"

#include <stdlib.h>

static int submit_data(struct chain *chain, const struct block_request *request, struct error *err)
{
    if (!chain->bits)
        return FAIL(err, EIO, "the head's record or map is lost, so this copy must be rebuilt");
    switch (request->op) {
    case BLOCK_READ:
        return chain_read(chain, request, err);
    case BLOCK_SUMS:
        return chain_give_sums(chain, request, err);
    case BLOCK_EXTENT:
        return chain_give_extent(chain, request, err);
    default:
        return block_op_changes(request->op) ? chain_change(chain, request, err)
                                             : block_refuse("a chain", request, err);
    }
}

static int chain_submit(struct block *block, const struct block_request *request, struct error *err)
{
    struct chain *chain = (struct chain *)block;
    if (request->op == BLOCK_FLUSH)
        return chain_flush(chain, err);
    if (request->op == BLOCK_DOUBT) /* Only the head can have been changing at a crash. */
        return block_submit(chain->store, request, err);
    if (request->offset >= VOLUME_HEADER_SIZE)
        return submit_data(chain, request, err);
    uint64_t length = min_u64(request->length, VOLUME_HEADER_SIZE - request->offset);
    struct block_request part = block_request_part(request, 0, length);
    int rc = block_submit(chain->store, &part, err);
    if (rc || length == request->length || request->op == BLOCK_EXTENT)
        return rc;
    part = block_request_part(request, length, request->length - length);
    if (request->op == BLOCK_SUMS)
        part.inspection.sums += length / SUM_BLOCK;
    return submit_data(chain, &part, err);
}

static unsigned chain_traits(struct block *block)
{
    return block_traits(((struct chain *)block)->store);
}

static void chain_close(struct block *block)
{
    struct chain *chain = (struct chain *)block;
    head_bits_free(chain->bits);
    layer_unuse(chain->beneath->layers, chain->head);
    view_release(chain->beneath);
    free(chain);
}

/* Gives NULL for a head that holds every block. */
static int pin_head(struct layers *layers, const struct id *volume, struct layer **head,
                    struct error *err)
{
    pthread_mutex_lock(&layers->lock);
    struct tenant *tenant = graph_tenant(layers, volume);
    bool is_unsynced = tenant && tenant->is_unsynced;
    pthread_mutex_unlock(&layers->lock);
    if (is_unsynced) {
        pthread_mutex_lock(&layers->shaping);
        int rc = tenant_sync(layers, tenant, err);
        pthread_mutex_unlock(&layers->shaping);
        if (rc)
            return rc;
    }
    pthread_mutex_lock(&layers->lock);
    if (tenant && (tenant->head->record.has_map || tenant->head->is_broken))
        (*head = tenant->head)->pins++;
    pthread_mutex_unlock(&layers->lock);
    return 0;
}

int layers_open_chain(struct layers *layers, const struct id *volume, struct block *store,
                      struct block **out, struct error *err)
{
    static const struct block_ops OPS = {
        .submit = chain_submit, .traits = chain_traits, .close = chain_close};
    struct layer *head = NULL;
    struct layer_view *beneath;
    *out = NULL;
    int rc = pin_head(layers, volume, &head, err);
    if (rc || !head || (rc = layer_view_open(layers, volume, head, true, &beneath, err)))
        return rc;
    struct chain *chain = calloc(1, sizeof *chain);
    if ((rc = chain ? layer_use(layers, head, err) : FAIL_MEMORY(err))) {
        view_release(beneath);
        free(chain);
        return rc;
    }
    chain->block = (struct block){&OPS, store->size};
    chain->store = store;
    chain->head = head;
    chain->beneath = beneath;
    range_lock_init(&chain->ranges);
    if (!head->is_broken && !(chain->bits = head_bits_new(head->map))) {
        chain_close(&chain->block);
        return FAIL_MEMORY(err);
    }
    *out = &chain->block;
    return 0;
}
