/* A mirror's state in memory: assembly, the roster, and reports. */
#include "array/mirror_internal.h"

#include <stdio.h>
#include <stdlib.h>

struct copy *mirror_find(struct mirror *mirror, const struct id *member)
{
    EACH_COPY (copy, mirror)
        if (copy->listed && id_equal(&copy->entry.member, member))
            return copy;
    return NULL;
}

size_t mirror_count(struct mirror *mirror, enum role least)
{
    size_t count = 0;
    EACH_COPY (copy, mirror)
        count += copy->listed && copy->role >= least;
    return count;
}

void mirror_snapshot(struct mirror *mirror, struct label *label)
{
    *label = mirror->label;
    label->roster_size = 0;
    EACH_COPY (copy, mirror)
        if (copy->listed)
            label->roster[label->roster_size++] = copy->entry;
}

void mirror_publish_traits(struct mirror *mirror)
{
    unsigned changes = *mirror->options.disk_changes;
    unsigned shared = BLOCK_ALL_TRAITS & ~(unsigned)BLOCK_LIVE, live = 0;
    EACH_COPY (copy, mirror) {
        unsigned traits =
            copy->role >= ROLE_RESYNCING ? copy->disk->ops->traits(copy->disk) : shared;
        shared &= traits;
        live |= copy->role == ROLE_ACTIVE ? traits & BLOCK_LIVE : 0;
    }
    mirror->traits = shared | live;
    mirror->disk_changes_seen = changes;
}

void mirror_roster_changed(struct mirror *mirror)
{
    mirror->roster_version++;
    mirror->must_record = true;
    mirror_publish_traits(mirror);
}

void mirror_drop(struct mirror *mirror, struct copy *copy, const char *why)
{
    copy->role = ROLE_ABSENT;
    copy->absent_since = now_ms();
    if (copy->entry.state == COPY_IN_SYNC)
        copy->entry.state = COPY_STALE;
    mirror_roster_changed(mirror);
    log_line(mirror->options.log, "member %s is faulty and the array is degraded: %s",
             copy->entry.address, why);
}

void mirror_mark_unequal(struct mirror *mirror, struct region_span span)
{
    if (mirror_count(mirror, ROLE_RESYNCING) < 2)
        return;
    for (; (span.first = regions_first(&mirror->intent, span)) < span.end; span.first++) {
        regions_put(&mirror->unequal, span.first, true);
        mirror->has_unequal = true;
    }
    mirror->work_version++;
}

void mirror_pending(struct mirror *mirror, struct regions *pending)
{
    *pending = mirror->unequal;
    EACH_COPY (copy, mirror)
        if (copy->role == ROLE_RESYNCING)
            regions_merge(pending, &copy->lacks);
}

/* Every cache hit asks, so the lock is taken only after a change. Do not call it with `lock`. */
static unsigned mirror_traits(struct block *block)
{
    struct mirror *mirror = (struct mirror *)block;
    if (mirror->disk_changes_seen != *mirror->options.disk_changes) {
        pthread_mutex_lock(&mirror->lock);
        mirror_publish_traits(mirror);
        pthread_mutex_unlock(&mirror->lock);
    }
    return mirror->traits;
}

static void mirror_close(struct block *block)
{
    free(block);
}

int mirror_open(const struct label *newest, const struct mirror_options *options,
                struct mirror **out, struct error *err)
{
    static const struct block_ops OPS = {
        .submit = mirror_submit, .traits = mirror_traits, .close = mirror_close};
    struct mirror *mirror = calloc(1, sizeof *mirror);
    if (!mirror)
        return FAIL_MEMORY(err);
    mirror->block = (struct block){&OPS, newest->data_size};
    mirror->options = *options;
    mirror->region_count = (uint32_t)divide_up(newest->data_size, newest->region_size);
    mirror->label = *newest;
    mirror->label.run = random_token();
    mirror->roster_version = 1;
    mirror->swept_at = now_ms();
    for (size_t i = 0; i < newest->roster_size; i++) {
        mirror->copies[i].listed = true;
        mirror->copies[i].entry = newest->roster[i];
        mirror->copies[i].absent_since = now_ms();
    }
    pthread_mutex_init(&mirror->membership, NULL);
    pthread_mutex_init(&mirror->header_lock, NULL);
    pthread_mutex_init(&mirror->lock, NULL);
    range_lock_init(&mirror->ranges);
    *out = mirror;
    return 0;
}

void mirror_begin(struct mirror *mirror)
{
    pthread_mutex_lock(&mirror->lock);
    EACH_COPY (copy, mirror)
        if (copy->role == ROLE_ABSENT && copy->entry.state == COPY_IN_SYNC)
            copy->entry.state = COPY_STALE;
    mirror_mark_unequal(mirror, mirror_whole(mirror));
    if (mirror->has_unequal)
        log_line(mirror->options.log,
                 "the array was not stopped cleanly; making its copies equal again");
    mirror_publish_traits(mirror);
    pthread_mutex_unlock(&mirror->lock);
}

struct block *mirror_block(struct mirror *mirror)
{
    return &mirror->block;
}

bool mirror_uses(struct mirror *mirror, const struct block *disk)
{
    bool uses = false;
    pthread_mutex_lock(&mirror->lock);
    EACH_COPY (copy, mirror)
        uses |= copy->disk == disk && (copy->role != ROLE_ABSENT || copy->users);
    pthread_mutex_unlock(&mirror->lock);
    return uses;
}

void mirror_label(struct mirror *mirror, struct label *label)
{
    pthread_mutex_lock(&mirror->lock);
    mirror_snapshot(mirror, label);
    pthread_mutex_unlock(&mirror->lock);
}

void mirror_report(struct mirror *mirror, struct mirror_report *report)
{
    struct regions pending;
    pthread_mutex_lock(&mirror->lock);
    report->count = 0;
    EACH_COPY (copy, mirror)
        if (copy->listed)
            report->copies[report->count++] = (struct copy_report){
                copy->entry, copy->role,
                copy->role != ROLE_ABSENT && block_has(copy->disk, BLOCK_LIVE), copy->absent_since};
    mirror_pending(mirror, &pending);
    report->resync_left =
        min_u64(regions_count(&pending, mirror_whole(mirror)) * mirror->label.region_size,
                mirror->block.size);
    report->resync_total = max_u64(mirror->resync_total, report->resync_left);
    report->resync_copied = mirror->resync_copied;
    pthread_mutex_unlock(&mirror->lock);
}
