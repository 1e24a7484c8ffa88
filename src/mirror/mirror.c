/* A mirror's life as a block, and its reports. */
#include "mirror/internal.h"

#include <stdio.h>
#include <stdlib.h>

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
