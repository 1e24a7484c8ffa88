/* Lists what differs between two snapshots. */

#include "backup/backup.h"
#include "backup/subject.h"

/* Joins the runs that batches have cut apart. */
struct listing {
    void (*visit)(void *context, const struct run *run);
    void *context;
    uint64_t
        zeros_from; /* From here on the older snapshot has only zeros, so those are no change. */
    struct run pending;
};

static void pass_on(struct listing *listing)
{
    struct run run = listing->pending;
    if (run.is_zero)
        run.length = min_u64(run.length, max_u64(listing->zeros_from, run.offset) - run.offset);
    if (run.length)
        listing->visit(listing->context, &run);
}

static void take_run(void *context, const struct run *run)
{
    struct listing *listing = context;
    size_t count = 1;
    if (runs_append(&listing->pending, &count, 1, *run))
        return;
    pass_on(listing);
    listing->pending = *run;
}

int volume_list_changes(struct census *census, const struct snapshot_name *name, const char *since,
                        void (*visit)(void *context, const struct run *run), void *context,
                        struct error *err)
{
    struct subject subject;
    struct listing listing = {.visit = visit, .context = context};
    int rc = subject_open(census, name, since, &subject, err);
    if (!rc) {
        struct walk_plan plan = subject_changes(&subject);
        listing.zeros_from = subject.older ? reader_snapshot(subject.older)->size : 0;
        rc = subject_visit(&subject, &plan, take_run, &listing, err);
    }
    if (!rc)
        pass_on(&listing);
    subject_close(&subject);
    return rc;
}
