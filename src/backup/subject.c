#include "backup/subject.h"

#include "remote/remote.h"
#include "volume/snapshots.h"

#include <stdio.h>
#include <stdlib.h>

static int start_reader(struct subject *subject, const struct snapshot_name *name,
                        struct reader **reader, struct error *err)
{
    struct census *census = subject->census;
    struct snapshot_entry snapshot;
    if (volume_find_snapshot(census, name, &subject->volume, &snapshot, err))
        return err->code;
    if (!*name->snapshot)
        return volume_read_present(census, subject->volume, DEFAULT_RECONNECT_MS, reader, err);
    int rc = reader_open(census, subject->volume, &snapshot, DEFAULT_RECONNECT_MS, reader, err);
    return rc ? rc : reader_start(*reader, err);
}

int subject_open(struct census *census, const struct snapshot_name *name, const char *since,
                 struct subject *subject, struct error *err)
{
    struct snapshot_name older = *name;
    snprintf(older.snapshot, sizeof older.snapshot, "%s", since ? since : "");
    *subject = (struct subject){.census = census};
    snprintf(subject->name, sizeof subject->name, "%s%s%s", name->volume,
             *name->snapshot ? "@" : "", name->snapshot);
    if (since &&
        (snapshot_name_check(since, err) || start_reader(subject, &older, &subject->older, err)))
        return err->code;
    return start_reader(subject, name, &subject->reader, err);
}

void subject_close(struct subject *subject)
{
    reader_close(subject->reader);
    reader_close(subject->older);
}

uint64_t subject_size(const struct subject *subject)
{
    return reader_snapshot(subject->reader)->size;
}

struct walk_plan subject_changes(const struct subject *subject)
{
    struct walk_plan plan = subject_whole(subject);
    plan.gaps_from = plan.end;
    if (subject->older)
        plan.since = reader_snapshot(subject->older)->id;
    return plan;
}

struct walk_plan subject_whole(const struct subject *subject)
{
    return (struct walk_plan){reader_source(subject->reader), .end = subject_size(subject)};
}

int subject_visit(const struct subject *subject, const struct walk_plan *plan,
                  void (*visit)(void *context, const struct run *run), void *context,
                  struct error *err)
{
    struct batch batch;
    struct walk *walk = walk_new(plan);
    int rc = walk ? 0 : FAIL_MEMORY(err);
    while (!rc && !(rc = census_check_stopping(subject->census, err)) &&
           !(rc = walk_next(walk, &batch, err)) && batch.count)
        for (size_t i = 0; i < batch.count; i++)
            visit(context, &batch.runs[i]);
    free(walk);
    return rc;
}

static void count_data(void *size, const struct run *run)
{
    *(uint64_t *)size += run->is_zero ? 0 : run->length;
}

int subject_measure(const struct subject *subject, const struct walk_plan *plan, uint64_t *size,
                    struct error *err)
{
    *size = 0;
    return subject_visit(subject, plan, count_data, size, err);
}
