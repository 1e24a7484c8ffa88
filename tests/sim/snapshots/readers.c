#include "readers.h"

#include "../os/dice.h"
#include "../os/heap.h"
#include "../os/libc.h"
#include "../os/trace.h"
#include "../paths.h"

#include <inttypes.h>

enum { IMAGE_BLOCKS = IMAGE_SIZE / PAGE };

struct session {
    const struct reading *reading;
    struct picture *picture;
    uint64_t size; /* Of its image. */
    struct reader *reader;
    uint8_t image[IMAGE_SIZE];
    struct changes changes;
};

static int read_part(struct session *session, uint64_t offset, uint64_t length, struct error *err)
{
    for (uint64_t done = 0, part; done < length; done += part) {
        part = within_window(offset + done, length - done);
        struct block_request request = {
            .offset = real_offset(offset + done), .length = part, .data = session->image + done};
        if (block_submit(reader_block(session->reader), &request, err))
            return err->code;
    }
    history_check_image(session->picture, offset, length, session->image, "a reader");
    return 0;
}

static int find_extent(struct session *session, uint64_t offset, struct error *err)
{
    struct block_extent extent;
    struct block_request request = {.op = BLOCK_EXTENT,
                                    .offset = real_offset(offset),
                                    .length = session->picture->size - real_offset(offset),
                                    .inspection.extent = &extent};
    if (block_submit(reader_block(session->reader), &request, err))
        return err->code;
    uint64_t end = watched_before(request.offset + extent.length);
    if (extent.hole && !is_all_zero(session->picture->image + offset, end - offset))
        violation("a snapshot's extents hide data after %" PRIu64, request.offset);
    return 0;
}

static int read_at_random(struct session *session, struct error *err)
{
    uint64_t offset = below(session->size / CELL) * (uint64_t)CELL;
    if (one_in(3))
        return find_extent(session, offset, err);
    return read_part(session, offset,
                     min_u64(CELL * (uint64_t)any_scale(1, 100), session->size - offset), err);
}

/* A damaged block must come with a sum that says so. */
static int read_one_copy(struct session *session, size_t index, struct error *err)
{
    const struct source *all = reader_source(session->reader);
    struct source one = {.layer = all->layer, .count = 1, .ports = {all->ports[index]}};
    struct run runs[WINDOWS];
    struct block_sum sums[IMAGE_BLOCKS];
    size_t count = 0;
    for (uint64_t at = 0; at < session->size; at += WINDOW)
        runs_append(runs, &count, WINDOWS, (struct run){real_offset(at), WINDOW, false});
    int rc = source_fetch(&one, runs, count, sums, session->image, err);
    TRACE("copy %zu on its own: %s", index, rc ? err->text : "answers");
    if (rc)
        return rc;
    for (uint64_t at = 0; at < session->size; at += PAGE)
        if (sums[at / PAGE].state == SUM_UNREADABLE)
            rc =
                FAIL(err, EBADMSG, "one copy cannot supply the block at %" PRIu64, real_offset(at));
        else
            history_check_image(session->picture, at, PAGE, session->image + at, "one copy");
    return rc;
}

static int read_each_copy(struct session *session, unsigned copies, struct error *err)
{
    size_t count = reader_source(session->reader)->count;
    unsigned whole = 0;
    error_set(err, ENXIO, "a snapshot has only %zu of its %u copies", count, copies);
    for (size_t i = 0; i < count; i++) {
        struct error failure;
        if (!read_one_copy(session, i, &failure))
            whole++;
        else
            *err = failure;
    }
    return whole < copies ? err->code : 0;
}

/* Sets bit i for each block of the image that the run covers. */
static uint32_t check_run(const struct session *session, const struct run *run)
{
    uint64_t start = watched_before(run->offset), end = watched_before(run->offset + run->length);
    /* A failed sync can damage a map, and its whole stretch then counts as changed. */
    if (!run->is_zero && end - start < run->length && !site.has_failed_a_sync)
        violation("changes lists data at %" PRIu64 "+%" PRIu64 ", where nobody wrote any",
                  run->offset, run->length);
    if (run->is_zero && !is_all_zero(session->picture->image + start, end - start))
        violation("changes calls data at %" PRIu64 " zero", run->offset);
    return (1U << end / PAGE) - (1U << start / PAGE);
}

/* `since` is NULL for zeros. */
static int check_changes(struct session *session, const struct picture *since, struct error *err)
{
    static const struct picture NOTHING;
    struct changes *changes = &session->changes;
    const struct picture *picture = session->picture;
    uint32_t listed = 0;
    since = since ? since : &NOTHING;
    for (uint64_t at = 0; at < picture->size; at = changes->reached) {
        if (source_list_changes(reader_source(session->reader), &since->id, at, picture->size,
                                changes, err))
            return err->code;
        for (size_t i = 0; i < changes->count; i++)
            listed |= check_run(session, &changes->runs[i]);
    }
    for (uint64_t at = 0; at < session->size; at += PAGE)
        if (!(listed >> at / PAGE & 1) && memcmp(picture->image + at, since->image + at, PAGE) != 0)
            violation("changes misses the block at %" PRIu64, real_offset(at));
    paths_log("a list of changes is checked");
    return 0;
}

static int check_all_changes(struct session *session, struct error *err)
{
    EACH_SNAPSHOT_OF (other, session->reading->snapshot->volume)
        if (other->picture->is_seen && is_certain(&other->existence) &&
            check_changes(session, other->picture == session->picture ? NULL : other->picture, err))
            return err->code;
    return 0;
}

static int read_as_told(struct session *session, unsigned copies, struct error *err)
{
    const struct reading *reading = session->reading;
    int rc = read_part(session, 0, session->size, err);
    for (int64_t end = now + reading->duration; !rc; rest(reading->duration / 4))
        if ((rc = read_at_random(session, err)) || now >= end)
            break;
    if (!rc && reading->lists_changes)
        rc = check_all_changes(session, err);
    struct error failure;
    if (reading->each_copy && read_each_copy(session, copies, &failure) && !rc)
        rc = (*err = failure).code;
    return rc;
}

static int read_snapshot(const struct job *command, struct census *census, struct error *err)
{
    const struct reading *reading = command->context;
    struct sim_snapshot *snapshot = reading->snapshot;
    struct snapshot_name name;
    struct snapshot_entry entry;
    struct volume *volume;
    struct reader *reader;
    self->process->is_command = false;
    snprintf(name.volume, sizeof name.volume, "%s", snapshot->volume->name);
    snprintf(name.snapshot, sizeof name.snapshot, "%s", snapshot->name);
    if (volume_find_snapshot(census, &name, &volume, &entry, err))
        return err->code;
    if (!site.is_calm && history_is_of_another(snapshot, &entry))
        return FAIL(err, ESTALE, "the servers that answer know an older snapshot by that name");
    history_check_entry(snapshot, &entry);
    if (reader_open(census, volume, &entry, cluster.plan.timeout_ms, &reader, err))
        return err->code;
    struct session *session = own_alloc(sizeof *session);
    session->reading = reading;
    session->picture = snapshot->picture;
    session->size = watched_before(entry.size);
    session->reader = reader;
    snapshot->reader = self->process;
    announce();
    int rc = reader_start(reader, err);
    if (!rc)
        rc = read_as_told(session, volume->outline.copies, err);
    snapshot->reader = NULL;
    paths_count(rc ? TALLY_FAILED_SNAPSHOT_READS : TALLY_SNAPSHOT_READS);
    reader_close(reader);
    sim_free(session);
    return rc;
}

struct job *start_reading(struct reading reading)
{
    const struct sim_snapshot *snapshot = reading.snapshot;
    return command_start((struct job){
        OTHER, .title = "reading", .name = snapshot->volume->name, .new_name = snapshot->name,
        .pool = snapshot->volume->pool, .run = read_snapshot,
        .context = memcpy(world_alloc(sizeof reading), &reading, sizeof reading)});
}
