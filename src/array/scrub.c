/* Scrubs each mirror in turn, and gives what it finds the export's offsets. */
#include "array/internal.h"

#include <inttypes.h>
#include <stdio.h>

struct array_scrub {
    struct scrub scrub;
    const struct scrub_request *request;
    struct array *array;
    uint32_t part;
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

int array_scrub(struct array *array, const struct scrub_request *request,
                struct scrub_totals *totals, struct error *err)
{
    struct array_scrub self = {
        {.repair = request->repair, .found = pass_on_finding, .found_lost = pass_on_loss},
        request,
        array,
        0};
    struct label label;
    int rc =
        request->source ? name_source(array, request->source, &label, &self.scrub.source, err) : 0;
    for (; !rc && self.part < array->mirror_count; self.part++) {
        struct mirror *mirror = array->mirrors[self.part];
        for (uint64_t offset = 0; !rc && offset < mirror_block(mirror)->size;)
            rc = request->progress(request->context, self.scrub.totals.checked, array->block.size)
                     ? mirror_scrub(mirror, &self.scrub, &offset, err)
                     : FAIL(err, ECANCELED, "the scrub was interrupted");
    }
    *totals = self.scrub.totals;
    return rc;
}
