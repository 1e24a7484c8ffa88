/* Scrubs each mirror in turn, gives what it finds the export's offsets, and stores the result. */
#include "array/internal.h"

#include "mirror/snapshots.h"
#include <inttypes.h>
#include <stdio.h>

struct array_scrub {
    struct scrub scrub;
    const struct scrub_request *request;
    struct array *array;
    uint32_t part;
    uint64_t owed_rest_us;
    int64_t worked_since_us;
};

static void pass_on_finding(struct scrub *scrub, const char *what, uint64_t offset,
                            const char *outcome)
{
    const struct array_scrub *self = (struct array_scrub *)scrub;
    char place[48] = "", finding[640];
    uint64_t length = 1;
    offset = view_locate(self->array->view, self->part, offset, &length);
    if (offset != NO_OFFSET)
        snprintf(place, sizeof place, " at offset %" PRIu64, offset);
    snprintf(finding, sizeof finding, "%s%s: %s", what, place, outcome);
    self->request->found(self->request->context, finding);
}

static void pass_on_loss(struct scrub *scrub, uint64_t offset, uint64_t length)
{
    const struct array_scrub *self = (struct array_scrub *)scrub;
    for (uint64_t end = offset + length; offset < end; offset += length) {
        length = end - offset;
        uint64_t place = view_locate(self->array->view, self->part, offset, &length);
        if (place != NO_OFFSET)
            self->request->found_lost(self->request->context, place, length);
    }
}

/* Finds the spelling of the address that the roster uses. */
static int name_source(struct array *array, const struct address *source, struct label *label,
                       const char **name, struct error *err)
{
    struct mirror *mirror;
    struct id id;
    pthread_mutex_lock(&array->admin);
    int rc = array_find_place(array, source, &mirror, &id, err);
    if (!rc) {
        mirror_label(mirror, label);
        const struct roster_entry *entry = label_find(label, &id);
        *name = entry ? entry->address : NULL;
        if (!entry || entry->state != COPY_IN_SYNC)
            rc = FAIL(err, EINVAL, "source %s is not in sync", source->text);
    }
    pthread_mutex_unlock(&array->admin);
    return rc;
}

/* While users are at work anywhere on a volume's servers, a scrub rests for most of the time. */
static bool rest_and_go_on(struct scrub *scrub)
{
    enum { REST_PER_WORK = 9, MAX_REST_US = 1000000 };
    struct array_scrub *self = (struct array_scrub *)scrub;
    uint64_t size = self->array->block.size;
    if (now_ms() < self->array->writer->pool_in_demand_until)
        self->owed_rest_us +=
            min_u64(REST_PER_WORK * (uint64_t)(now_us() - self->worked_since_us), MAX_REST_US);
    if (self->owed_rest_us >= 1000)
        sleep_ms((int64_t)(self->owed_rest_us / 1000));
    self->owed_rest_us %= 1000;
    self->worked_since_us = now_us();
    return self->request->progress(self->request->context, min_u64(scrub->totals.checked, size),
                                   size);
}

int array_scrub(struct array *array, const struct scrub_request *request,
                struct scrub_totals *totals, struct error *err)
{
    struct array_scrub self = {
        {.repair = request->repair, .found = pass_on_finding, .found_lost = pass_on_loss},
        request,
        array,
        .worked_since_us = now_us()};
    struct label label;
    int rc =
        request->source ? name_source(array, request->source, &label, &self.scrub.source, err) : 0;
    /* Snapshots come first. Healing the head would only hide the damage beneath it. */
    if (!rc && array->shape.is_volume)
        rc = mirror_scrub_snapshots(array->mirrors[0], &self.scrub, rest_and_go_on, err);
    for (; !rc && self.part < array->mirror_count; self.part++) {
        struct mirror *mirror = array->mirrors[self.part];
        for (uint64_t offset = 0; !rc && offset < mirror_block(mirror)->size;)
            rc = rest_and_go_on(&self.scrub) ? mirror_scrub(mirror, &self.scrub, &offset, err)
                                             : FAIL(err, ECANCELED, "the scrub was interrupted");
    }
    *totals = self.scrub.totals;
    return rc;
}

void member_load_scrub(struct array *array, struct member *member)
{
    uint8_t bytes[SCRUB_RECORD_SIZE];
    struct error ignored; /* Another member may have the record. */
    if (!block_do(member->remote, BLOCK_READ, MARKER_SIZE, sizeof bytes, bytes, &ignored))
        member->scrub_sequence =
            last_scrub_load(array->options.last_scrub, bytes, array->writer->log);
}

void member_store_scrub(struct array *array, struct member *member)
{
    if (last_scrub_get(array->options.last_scrub).sequence == member->scrub_sequence ||
        !member_is_in_use(member) || !block_has(member->remote, BLOCK_LIVE | BLOCK_WRITABLE))
        return;
    uint8_t bytes[SCRUB_RECORD_SIZE];
    uint64_t sequence = last_scrub_encode(array->options.last_scrub, bytes);
    struct block_request write = {.op = BLOCK_WRITE,
                                  .fua = true,
                                  .offset = MARKER_SIZE,
                                  .length = sizeof bytes,
                                  .data = bytes};
    struct error err;
    int rc = sequence ? block_submit(member->remote, &write, &err) : 0;
    if (block_is_unreachable(rc)) /* The monitor tries again. */
        return;
    if (rc)
        log_line(array->writer->log, "cannot store the scrub's result: %s", err.text);
    member->scrub_sequence = sequence;
}

void array_store_scrub(struct array *array)
{
    pthread_mutex_lock(&array->admin);
    for (struct member *member = array->members; member < array->members + MAX_JBODS; member++)
        if (member->used)
            member_store_scrub(array, member);
    pthread_mutex_unlock(&array->admin);
}
