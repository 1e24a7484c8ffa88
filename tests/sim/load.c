#include "load.h"

#include "os/dice.h"
#include "os/heap.h"
#include "os/libc.h"
#include "os/trace.h"
#include "paths.h"
#include "windows.h"

#include <inttypes.h>

struct connection {
    struct nbdkit *nbdkit;
    unsigned number;
    uint64_t position; /* Where its last request ended. */
};

uint64_t load_size(const struct nbdkit *nbdkit)
{
    return watched_before(nbdkit->stack->device.top->size);
}

static int submit_on(struct nbdkit *nbdkit, unsigned connection,
                     const struct block_request *request, struct error *err)
{
    struct mdadm_device *device = &nbdkit->stack->device;
    static const char *const NAMES[] = {"read", "write", "zero", "trim", "flush", "extent"};
    bool was_deposed = nbdkit->deposed;
    int rc = request->op == BLOCK_FLUSH
                 ? mdadm_device_flush(device, &nbdkit->losses_seen[connection], err)
                 : mdadm_device_submit(device, request, err);
    TRACE("%s%s %" PRIu64 "+%" PRIu64 ": %s", NAMES[request->op], request->fua ? " with FUA" : "",
          request->offset, request->length, rc ? err->text : "done");
    paths_count(rc ? TALLY_FAILED_REQUESTS : TALLY_REQUESTS);
    nbdkit->has_failed_a_request |= rc != 0;
    if (rc && cluster.plan.patient && nbdkit->view->retains && !damage_may_show())
        violation("needless failure: a %s could have waited: %s", NAMES[request->op], err->text);
    if (!rc && was_deposed)
        violation("a deposed writer answers a %s", NAMES[request->op]);
    return rc;
}

static int submit(struct nbdkit *nbdkit, const struct block_request *request, struct error *err)
{
    struct block_request real = *request;
    real.offset = real_offset(request->offset);
    real.length = real_end(request->offset + request->length) - real.offset;
    return submit_on(nbdkit, 0, &real, err);
}

static int flush(struct nbdkit *nbdkit, unsigned connection, struct error *err)
{
    moment start = model_flush_begins(nbdkit->view);
    TRACE("flush begins on connection %u", connection);
    int rc = submit_on(nbdkit, connection, &(struct block_request){.op = BLOCK_FLUSH}, err);
    model_flush_ends(nbdkit->view, connection, start, !rc);
    return rc;
}

int load_flush(struct nbdkit *nbdkit, struct error *err)
{
    return flush(nbdkit, 0, err);
}

static int read_in_window(struct nbdkit *nbdkit, uint64_t offset, uint64_t length,
                          struct error *err)
{
    struct block_request request = {.offset = offset, .length = length, .data = own_alloc(length)};
    moment start = model_now();
    int rc = submit(nbdkit, &request, err);
    if (!rc)
        model_check_read(nbdkit->view, start, offset, length, request.data);
    sim_free(request.data);
    return rc;
}

int load_read(struct nbdkit *nbdkit, uint64_t offset, uint64_t length, struct error *err)
{
    int rc = 0;
    for (uint64_t done = 0, part; !rc && done < length; done += part) {
        part = within_window(offset + done, length - done);
        rc = read_in_window(nbdkit, offset + done, part, err);
    }
    return rc;
}

int load_change(struct nbdkit *nbdkit, struct block_request request, struct error *err)
{
    request.data = request.op == BLOCK_WRITE ? own_alloc(request.length) : NULL;
    struct fact *fact =
        model_change_begins(nbdkit->view, request.offset, request.length, request.data);
    int rc = submit(nbdkit, &request, err);
    model_change_ends(fact, request.fua, !rc);
    sim_free(request.data);
    return rc;
}

int load_rewrite(struct nbdkit *nbdkit, uint64_t offset, uint64_t length, struct error *err)
{
    return load_change(nbdkit,
                       (struct block_request){.op = one_in(4) ? BLOCK_TRIM : BLOCK_WRITE,
                                              .fua = true,
                                              .offset = offset,
                                              .length = length},
                       err);
}

static void find_extent(struct nbdkit *nbdkit, uint64_t offset, uint64_t length)
{
    struct block_extent extent;
    struct block_request request = {
        .op = BLOCK_EXTENT, .offset = offset, .length = length, .inspection.extent = &extent};
    struct error err;
    moment start = model_now();
    if (submit(nbdkit, &request, &err))
        return;
    if (extent.length == 0 || extent.length > length)
        violation("an extent of %" PRIu64 " bytes answers for %" PRIu64, extent.length, length);
    if (extent.hole)
        model_check_read(nbdkit->view, start, offset, round_down(extent.length, CELL), NULL);
}

/* Most requests meet at a few places, so that they overlap each other and hit the cache. */
static void choose_range(struct connection *connection, uint64_t *offset, uint64_t *length)
{
    uint64_t size = load_size(connection->nbdkit);
    uint64_t unit = one_in(3) ? CELL : PAGE;
    *offset = one_in(5)   ? connection->position % size
              : one_in(3) ? below(size / PAGE) * (uint64_t)PAGE
                          : cluster.plan.hot_spots[below(HOT_SPOTS)] % (size / PAGE) * PAGE;
    if (unit == CELL)
        *offset = (*offset + below(PAGE / CELL) * unit) % size;
    *length = unit * (unit == CELL ? (uint64_t)any_scale(1, 48) : one_in(4) ? 1 + below(6) : 1);
    *length = within_window(*offset, min_u64(*length, size - *offset));
    connection->position = *offset + *length;
}

static void make_request(struct connection *connection)
{
    struct nbdkit *nbdkit = connection->nbdkit;
    struct error err;
    uint64_t offset, length;
    choose_range(connection, &offset, &length);
    unsigned kind = below(nbdkit->view->read_only ? 10 : 20);
    if (kind == 11 && has_windows() && one_in(4)) /* A trim may span what lies between windows. */
        length = min_u64(length + WINDOW, load_size(nbdkit) - offset);
    if (one_in(cluster.plan.flush_odds))
        flush(nbdkit, connection->number, &err);
    else if (kind < 8)
        load_read(nbdkit, offset, length, &err);
    else if (kind == 8)
        find_extent(nbdkit, offset, length);
    else if (kind == 9)
        stack_prefetch(nbdkit->stack, real_offset(offset), length, &err);
    else
        load_change(nbdkit,
                    (struct block_request){.op = kind == 10   ? BLOCK_ZERO
                                                 : kind == 11 ? BLOCK_TRIM
                                                              : BLOCK_WRITE,
                                           .fua = one_in(cluster.plan.fua_odds),
                                           .offset = offset,
                                           .length = length},
                    &err);
}

static void *connection_main(void *argument)
{
    struct connection *connection = argument;
    struct nbdkit *nbdkit = connection->nbdkit;
    while (!self->process->terminating) {
        if (nbdkit->budget) {
            nbdkit->budget--;
            make_request(connection);
            if (one_in(4))
                rest(any_scale(10, 20 * MS));
        } else if (!wait_for(&nbdkit->budget, cluster.plan.trickles
                                                  ? now + any_scale(SECOND / 2, 4 * SECOND)
                                                  : NEVER)) {
            nbdkit->budget++;
        }
    }
    nbdkit->connections--;
    wake_all(self->process, nbdkit);
    return NULL;
}

void load_connect(struct nbdkit *nbdkit)
{
    for (unsigned i = 0, count = 1 + below(MAX_CONNECTIONS); i < count; i++) {
        struct connection *connection = world_alloc(sizeof *connection);
        *connection = (struct connection){nbdkit, i, 0};
        nbdkit->connections++;
        thread_spawn(self->process, connection_main, connection);
    }
}

void load_burst(unsigned requests)
{
    for (unsigned slot = 0; slot < NBDKIT_HOSTS; slot++) {
        struct nbdkit *nbdkit = cluster.nbdkits[slot];
        if (!is_alive(nbdkit))
            continue;
        nbdkit->budget = nbdkit->deposed ? 2 : requests;
        wake_all(nbdkit->process, &nbdkit->budget);
    }
}
