/* The likeliest mistake is an image of the night before, which differs in very few blocks. So the
 * sample has blocks from these places:
 *
 *     spread evenly                       another disk
 *     the older snapshot's data           a blank disk, however little the volume holds
 *     the image's data                    anything, if the volume is nearly empty
 *     changes to neighbouring snapshots   an image of one of those, or of another clone */
#include "backup/sample.h"

#include "backup/scan.h"
#include "integrity/sum.h"
#include "volume/snapshots.h"

#include <inttypes.h>
#include <stdlib.h>

enum {
    SLICES = 16,
    NEIGHBOUR_SLICES = 4,
    BLOCKS_PER_SLICE = 4,
    MAX_NEIGHBOURS = 6,
    /* Changes are first sought this near, so that a full volume is not listed whole. */
    NEARBY = 64 * MIB,
};

struct sample {
    const struct subject *subject;
    struct block *image;
    uint64_t end; /* What lies beyond either snapshot's size is replaced or left out. */
    size_t count;
    struct run blocks[BATCH_BLOCKS];
    struct block_sum old[BATCH_BLOCKS], new[BATCH_BLOCKS];
    struct changes changes;
    struct manifest manifest;
};

static void add_block(struct sample *sample, uint64_t offset)
{
    for (size_t i = 0; i < sample->count; i++)
        if (sample->blocks[i].offset == offset)
            return;
    if (sample->count < BATCH_BLOCKS && offset < sample->end)
        sample->blocks[sample->count++] = (struct run){offset, VOLUME_BLOCK, false};
}

static uint64_t slice_start(const struct sample *sample, unsigned slice, unsigned slices)
{
    return round_down(sample->end * slice / slices, VOLUME_BLOCK);
}

static void add_listed_blocks(struct sample *sample)
{
    const struct changes *changes = &sample->changes;
    for (size_t i = 0; changes->count && i < BLOCKS_PER_SLICE; i++) {
        const struct run *run = &changes->runs[changes->count * i / BLOCKS_PER_SLICE];
        add_block(sample,
                  run->offset + round_down(run->length * i / BLOCKS_PER_SLICE, VOLUME_BLOCK));
    }
}

static int add_changes(struct sample *sample, const struct id *since, struct reader *reader,
                       unsigned slices, struct error *err)
{
    struct changes *changes = &sample->changes;
    for (unsigned slice = 0; slice < slices; slice++) {
        uint64_t start = slice_start(sample, slice, slices);
        uint64_t end = slice_start(sample, slice + 1, slices);
        changes->count = 0;
        for (uint64_t at = start; at < end && !changes->count; at = changes->reached)
            if (census_check_stopping(sample->subject->census, err) ||
                source_list_changes(reader_source(reader), since, at,
                                    at == start ? min_u64(end, at + NEARBY) : end, changes, err))
                return err->code;
        add_listed_blocks(sample);
    }
    return 0;
}

static int add_image_data(struct sample *sample, struct error *err)
{
    for (unsigned slice = 0; slice < SLICES; slice++) {
        struct scan scan;
        struct run run;
        uint64_t start = slice_start(sample, slice, SLICES);
        add_block(sample, start);
        scan_begin(&scan, sample->image, start, slice_start(sample, slice + 1, SLICES));
        if (scan_next(&scan, VOLUME_BLOCK, &run, err))
            return err->code;
        if (run.is_zero && scan.at < scan.end)
            add_block(sample, scan.at);
    }
    add_block(sample, sample->end - VOLUME_BLOCK);
    return 0;
}

/* A neighbour that is deleted meanwhile only makes the sample smaller. */
static int add_neighbours(struct sample *sample, struct error *err)
{
    const struct subject *subject = sample->subject;
    const struct snapshot_entry *old = reader_snapshot(subject->older);
    const struct snapshot_entry *new = reader_snapshot(subject->reader);
    size_t count = 0;
    int rc = volume_load_manifest(subject->census, subject->volume, &sample->manifest, err);
    if (rc)
        return rc;
    EACH_SNAPSHOT (entry, &sample->manifest) {
        bool follows_new = id_equal(&entry->parent, &new->id);
        if (entry->is_temporary || !(follows_new || id_equal(&entry->parent, &old->id) ||
                                     id_equal(&entry->id, &old->parent)))
            continue;
        rc = add_changes(sample, &entry->id, follows_new ? subject->reader : subject->older,
                         NEIGHBOUR_SLICES, err);
        if (rc && rc != ENOENT)
            return rc;
        if (++count == MAX_NEIGHBOURS)
            break;
    }
    return 0;
}

static int compare_offsets(const void *first, const void *second)
{
    uint64_t a = ((const struct run *)first)->offset, b = ((const struct run *)second)->offset;
    return (a > b) - (a < b);
}

static int fetch_sums(struct sample *sample, struct error *err)
{
    struct run runs[BATCH_BLOCKS];
    size_t count = 0;
    qsort(sample->blocks, sample->count, sizeof *sample->blocks, compare_offsets);
    for (size_t i = 0; i < sample->count; i++)
        runs_append(runs, &count, BATCH_BLOCKS, sample->blocks[i]);
    int rc =
        source_fetch(reader_source(sample->subject->older), runs, count, sample->old, NULL, err);
    return rc ? rc
              : source_fetch(reader_source(sample->subject->reader), runs, count, sample->new, NULL,
                             err);
}

/* A block that stays as it is must be right. One that is to be replaced may hold a torn write, or
 * one from an interrupted update to another snapshot, so those need only be outnumbered by data
 * that is right. */
static int judge(const struct sample *sample, struct error *err)
{
    uint64_t zeros = sum_of_zeros(VOLUME_BLOCK), wrong_at = 0;
    size_t right = 0, wrong = 0;
    bool stays_wrong = false;
    for (size_t i = 0; i < sample->count && !stays_wrong; i++) {
        const struct block_sum *old = &sample->old[i], *new = &sample->new[i];
        uint8_t bytes[VOLUME_BLOCK];
        if (old->state == SUM_UNREADABLE || new->state == SUM_UNREADABLE)
            continue;
        if (image_read(sample->image, sample->blocks[i].offset, VOLUME_BLOCK, bytes, err))
            return err->code;
        uint64_t found = sum_of(bytes, VOLUME_BLOCK);
        if (found == old->value || found == new->value) {
            right += found != zeros;
            continue;
        }
        wrong++;
        wrong_at = sample->blocks[i].offset;
        stays_wrong = old->value == new->value;
    }
    if (!stays_wrong && wrong <= right)
        return 0;
    return FAIL(err, EINVAL, "it has other data at offset %" PRIu64, wrong_at);
}

int sample_image(const struct subject *subject, struct block *image, struct error *err)
{
    static const struct id ZEROS;
    struct sample *sample = calloc(1, sizeof *sample);
    if (!sample)
        return FAIL_MEMORY(err);
    sample->subject = subject;
    sample->image = image;
    sample->end = min_u64(subject_size(subject), reader_snapshot(subject->older)->size);
    bool has_failed = add_image_data(sample, err) ||
                      add_changes(sample, &ZEROS, subject->older, SLICES, err) ||
                      add_neighbours(sample, err) || fetch_sums(sample, err) || judge(sample, err);
    free(sample);
    return has_failed ? err->code : 0;
}
