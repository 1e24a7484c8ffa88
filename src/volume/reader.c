#include "volume/reader.h"

#include "volume/internal.h"
#include "volume/reader_port.h"

#include <stdlib.h>

_Static_assert((int)MAX_PORTS == (int)MAX_COPIES, "a source has a port for each copy");

struct reader {
    struct block block;
    struct snapshot_entry snapshot;
    struct source source;
    struct reader_port ports[MAX_PORTS];
    pthread_mutex_t listing; /* Guards the rest: where the data is, from `listed` on. */
    uint64_t listed;
    struct changes data;
};

static int read_blocks(struct reader *reader, uint64_t offset, uint64_t length, void *data,
                       struct error *err)
{
    return source_read(&reader->source, &(struct run){offset, length, false}, 1, data, err);
}

static int read_range(struct reader *reader, const struct block_request *request, struct error *err)
{
    for (uint64_t done = 0, length; done < request->length; done += length) {
        uint64_t at = request->offset + done, skip = at % SUM_BLOCK, left = request->length - done;
        uint8_t whole[SUM_BLOCK], *out = (uint8_t *)request->data + done;
        bool is_partial = skip || left < SUM_BLOCK;
        length = is_partial
                     ? min_u64(left, SUM_BLOCK - skip)
                     : min_u64(round_down(left, SUM_BLOCK), (uint64_t)BATCH_BLOCKS * SUM_BLOCK);
        if (read_blocks(reader, at - skip, is_partial ? SUM_BLOCK : length,
                        is_partial ? whole : out, err))
            return err->code;
        if (is_partial)
            memcpy(out, whole + skip, length);
    }
    return 0;
}

static struct block_extent extent_at(const struct changes *data, uint64_t offset)
{
    size_t low = 0, high = data->count;
    while (low < high) {
        size_t middle = low + (high - low) / 2;
        if (data->runs[middle].offset + data->runs[middle].length <= offset)
            low = middle + 1;
        else
            high = middle;
    }
    const struct run *run = low < data->count ? &data->runs[low] : NULL;
    if (run && run->offset <= offset)
        return (struct block_extent){run->offset + run->length - offset, false};
    return (struct block_extent){(run ? run->offset : data->reached) - offset, true};
}

static int find_extent(struct reader *reader, const struct block_request *request,
                       struct error *err)
{
    enum { LEAST_LISTED = GIB }; /* Clients ask about the next range next. */
    struct block_extent *extent = request->inspection.extent;
    int rc = 0;
    pthread_mutex_lock(&reader->listing);
    if (request->offset < reader->listed || request->offset >= reader->data.reached) {
        uint64_t end =
            round_up(request->offset + max_u64(request->length, LEAST_LISTED), SUM_BLOCK);
        reader->listed = round_down(request->offset, SUM_BLOCK);
        rc = source_list_changes(&reader->source, NULL, reader->listed,
                                 min_u64(end, reader->block.size), &reader->data, err);
    }
    if (rc) {
        reader->data.reached = 0;
    } else {
        *extent = extent_at(&reader->data, request->offset);
        extent->length = min_u64(extent->length, request->length);
    }
    pthread_mutex_unlock(&reader->listing);
    return rc;
}

static int reader_submit(struct block *block, const struct block_request *request,
                         struct error *err)
{
    assert(block_contains(block, request));
    switch (request->op) {
    case BLOCK_READ:
        return read_range((struct reader *)block, request, err);
    case BLOCK_EXTENT:
        return find_extent((struct reader *)block, request, err);
    case BLOCK_FLUSH:
        return 0;
    default:
        return block_op_changes(request->op) ? FAIL(err, EROFS, "a snapshot is read-only")
                                             : block_refuse("a snapshot", request, err);
    }
}

static unsigned reader_traits(struct block *block)
{
    (void)block;
    return BLOCK_LIVE | BLOCK_ANSWERS | BLOCK_BYTEWISE;
}

static void close_block(struct block *block)
{
    reader_close((struct reader *)block);
}

static void add_port(struct reader *reader, struct target target, const struct address *address)
{
    struct source *source = &reader->source;
    target.address = *address;
    for (size_t i = 0; i < source->count; i++)
        if (strcmp(reader->ports[i].target.address.text, address->text) == 0)
            return;
    if (source->count == MAX_PORTS)
        return;
    reader_port_init(&reader->ports[source->count], &target, &source->layer,
                     !reader->snapshot.is_temporary);
    source->ports[source->count] = &reader->ports[source->count].port;
    source->count++;
}

static void pin_nth(void *reader, size_t index)
{
    reader_port_keep(&((struct reader *)reader)->ports[index]);
}

/* Copies that do not answer now are left to the keepers. */
static int connect_ports(struct reader *reader, struct census *census, struct volume *volume,
                         struct error *err)
{
    struct target target = census->target;
    target.volume = volume->id;
    EACH_PEER (peer, census)
        if (peer_has_copy(census, volume, peer))
            add_port(reader, target, &peer->address);
    size_t answering = reader->source.count;
    workers_run(census->workers, answering, pin_nth, reader);
    for (size_t i = 0; i < volume->outline.count; i++) {
        const struct outline_member *member = &volume->outline.members[i];
        struct address address;
        if (member->state != COPY_WITNESS && !census_peer_of(census, volume, member) &&
            !address_parse(member->address, &address, err))
            add_port(reader, target, &address);
    }
    int rc = FAIL(err, ENXIO, "none of its copies answers");
    for (size_t i = 0; i < reader->source.count; i++) {
        struct reader_port *port = &reader->ports[i];
        if (i >= answering)
            port->is_down = error_set(&port->trouble, ENOTCONN, "%s does not answer",
                                      port->target.address.text);
        else if (!port->is_down)
            rc = 0;
        else if (rc)
            error_set(err, ENXIO, "no copy that has the snapshot answers (%s)", port->trouble.text);
    }
    return rc;
}

int reader_open(struct census *census, struct volume *volume, const struct snapshot_entry *snapshot,
                int64_t reconnect_ms, struct reader **out, struct error *err)
{
    static const struct block_ops OPS = {.submit = reader_submit,
                                         .traits = reader_traits,
                                         .close = close_block,
                                         .trusted_until = block_always_trusted};
    struct reader *reader = calloc(1, sizeof *reader);
    if (!reader)
        return FAIL_MEMORY(err);
    reader->block = (struct block){&OPS, snapshot->size};
    reader->snapshot = *snapshot;
    reader->source.layer = snapshot->id;
    reader->source.reconnect_ms = reconnect_ms;
    reader->source.stopping = census->observer.stopping;
    pthread_mutex_init(&reader->listing, NULL);
    int rc = connect_ports(reader, census, volume, err);
    if (rc)
        reader_close(reader);
    else
        *out = reader;
    return rc;
}

int reader_start(struct reader *reader, struct error *err)
{
    for (size_t i = 0; i < reader->source.count; i++)
        if (routine_start(&reader->ports[i].keeper, err))
            return err->code;
    return 0;
}

void reader_close(struct reader *reader)
{
    for (size_t i = 0; reader && i < reader->source.count; i++)
        reader_port_close(&reader->ports[i]);
    free(reader);
}

const struct snapshot_entry *reader_snapshot(const struct reader *reader)
{
    return &reader->snapshot;
}

struct block *reader_block(struct reader *reader)
{
    return &reader->block;
}

struct source *reader_source(struct reader *reader)
{
    return &reader->source;
}

void reader_report(struct reader *reader, struct reader_report *report)
{
    report->count = reader->source.count;
    for (size_t i = 0; i < report->count; i++) {
        report->copies[i].address = reader->ports[i].target.address;
        report->copies[i].trouble = reader_port_trouble(&reader->ports[i]);
    }
}
