#include "array/create.h"

#include "label/regions.h"
#include "util/numbers.h"
#include "util/parse.h"

#include <assert.h>
#include <inttypes.h>
#include <stdio.h>

enum { LARGE_MEMBER = 16 * MIB, MAX_DEFAULT_CHUNK = 512 * KIB, MAX_CHUNK = 64 * MIB };

struct draft {
    const struct create_options *options;
    size_t count;
    struct block *disks[MAX_MEMBERS];
    bool blank[MAX_MEMBERS];
    struct array_shape shape;
    uint64_t smallest, sizes[MAX_MEMBERS]; /* Of the parts. */
    struct writer writer;
};

static uint32_t copies_of(const struct create_options *options)
{
    return options->level == LEVEL_MIRROR   ? (uint32_t)options->members->count
           : options->level == LEVEL_RAID10 ? 2
                                            : 1;
}

int array_check_options(const struct create_options *options, struct error *err)
{
    enum array_level level = options->level;
    uint32_t count = (uint32_t)options->members->count;
    uint32_t copies = copies_of(options);
    if (level == LEVEL_RAID10 && (count < 4 || count % 2))
        return FAIL(err, EINVAL, "raid10 needs an even number of members, at least 4");
    if (count < 2 && level != LEVEL_LINEAR)
        return FAIL(err, EINVAL, "a %s array needs at least 2 members", level_name(level));
    if (copies >= MAX_COPIES) /* One place stays free for a replacement. */
        return FAIL(err, EINVAL, "a mirror is created with at most %d members", MAX_COPIES - 1);
    if (options->chunk && level != LEVEL_STRIPE && level != LEVEL_RAID10)
        return FAIL(err, EINVAL, "--chunk applies only to stripe and raid10");
    if (options->chunk &&
        (!is_power_of_two(options->chunk) || options->chunk < 256 || options->chunk > MAX_CHUNK))
        return FAIL(err, EINVAL, "the chunk must be a power of two from 256 to 64M, not %s",
                    size_format(options->chunk).text);
    return address_list_check(options->members, NULL, err);
}

static int open_member(struct draft *draft, const struct address *address, struct error *err)
{
    struct remote_options options = {.target = draft->options->target, .writer = &draft->writer};
    options.target.address = *address;
    struct block **disk = &draft->disks[draft->count];
    struct survey survey;
    if (remote_open(&options, NULL, disk, err))
        return error_nonzero(err->code);
    draft->count++;
    if (remote_start(*disk, err) || header_survey(*disk, &survey, err))
        return error_nonzero(err->code);
    if (!block_has(*disk, BLOCK_WRITABLE))
        return FAIL(err, EROFS, "%s is read-only", address->text);
    draft->blank[draft->count - 1] = !survey_expect_blank(&survey, address->text, err);
    if (!draft->blank[draft->count - 1] && !draft->options->force)
        return FAIL(err, EEXIST, "%s; give --force to erase it", err->text);
    draft->smallest = min_u64(draft->smallest, (*disk)->size);
    return 0;
}

/* The power of two nearest above size / 256, within limits. */
static uint64_t fraction_of(uint64_t size, uint64_t largest)
{
    uint64_t unit = HEADER_PAGE;
    while (unit < largest && unit < size / 256)
        unit *= 2;
    return unit;
}

void share_out(uint64_t *sizes, const uint64_t *limits, size_t count, uint64_t unit, uint64_t total)
{
    uint64_t room = 0, wanted = total / unit;
    for (size_t i = 0; i < count; i++) {
        room += (limits[i] - sizes[i]) / unit;
        wanted -= sizes[i] / unit;
    }
    for (size_t i = 0; i < count && room; i++) {
        uint64_t own = (limits[i] - sizes[i]) / unit;
        uint64_t share = (uint64_t)((long double)wanted * own / room);
        share = min_u64(min_u64(own, wanted), max_u64(share, wanted - min_u64(wanted, room - own)));
        sizes[i] += share * unit;
        wanted -= share;
        room -= own;
    }
}

static int plan_sizes(struct draft *draft, struct error *err)
{
    const struct array_shape *shape = &draft->shape;
    uint64_t unit = max_u64(shape->chunk, HEADER_PAGE), limits[MAX_MEMBERS], most = 0;
    bool is_linear = shape->level == LEVEL_LINEAR;
    assert(shape->mirrors > 0);
    for (size_t i = 0; i < shape->mirrors; i++) {
        uint64_t size = is_linear ? draft->disks[i]->size : draft->smallest;
        limits[i] = round_down(size - shape->data_offset, unit);
        if (!range_fits(most, limits[i], INT64_MAX))
            return FAIL(err, EINVAL, "the total size exceeds the limit of 8 EiB");
        most += limits[i];
        draft->sizes[i] = unit;
    }
    uint64_t wanted = draft->options->size ? draft->options->size : most;
    if (wanted > most || wanted < unit * shape->mirrors)
        return FAIL(err, EINVAL,
                    "with these members --size must be from %" PRIu64 " to %" PRIu64 " bytes (%s)",
                    unit * shape->mirrors, most, size_format(most).text);
    share_out(draft->sizes, limits, shape->mirrors, unit,
              is_linear ? wanted : round_down(wanted, unit * shape->mirrors));
    return 0;
}

static int plan_layout(struct draft *draft, struct error *err)
{
    struct array_shape *shape = &draft->shape;
    shape->data_offset = draft->smallest < LARGE_MEMBER ? HEADER_SIZE : MIB;
    if (shape->level == LEVEL_STRIPE || shape->level == LEVEL_RAID10)
        shape->chunk = draft->options->chunk ? draft->options->chunk
                                             : fraction_of(draft->smallest, MAX_DEFAULT_CHUNK);
    uint64_t needed = shape->data_offset + max_u64(shape->chunk, HEADER_PAGE);
    if (draft->smallest < needed)
        return FAIL(err, EINVAL, "a member has only %s; with this chunk each needs at least %s",
                    size_format(draft->smallest).text, size_format(needed).text);
    return plan_sizes(draft, err);
}

void create_label(const struct array_shape *shape, uint32_t part, uint64_t data_size,
                  uint64_t writer, struct label *label)
{
    *label = (struct label){
        .shape = *shape, .mirror = part, .data_size = data_size, .writer = writer, .events = 1};
    label->region_size = fraction_of(data_size, 64 * MIB);
    while (divide_up(data_size, label->region_size) > MAX_REGIONS)
        label->region_size *= 2;
}

struct roster_entry *create_roster_entry(struct label *label, const char *address)
{
    struct roster_entry *entry = &label->roster[label->roster_size++];
    *entry = (struct roster_entry){.member = id_random(),
                                   .state = COPY_IN_SYNC,
                                   .seen_writer = label->writer,
                                   .seen_events = label->events,
                                   .tried_writer = label->writer,
                                   .votes = label->shape.is_volume};
    snprintf(entry->address, sizeof entry->address, "%.127s", address);
    return entry;
}

int create_blank(struct block *disk, void (*progress)(void *context, uint64_t length),
                 void *context, struct error *err)
{
    uint64_t step = block_has(disk, BLOCK_FAST_ZERO) ? 64 * GIB : 32 * MIB;
    for (uint64_t offset = 0; offset < disk->size; offset += step) {
        uint64_t length = min_u64(step, disk->size - offset);
        if (block_do(disk, BLOCK_TRIM, offset, length, NULL, err))
            return err->code;
        if (progress)
            progress(context, length);
    }
    return block_flush(disk, err);
}

int create_check_room(struct block *disk, const char *address, uint64_t data_offset,
                      uint64_t data_size, bool *needs_header, struct error *err)
{
    uint64_t size = disk->size, needed = data_offset + data_size;
    *needs_header = size < needed;
    if (size >= needed)
        return 0;
    bool may_keep_outside = data_offset == HEADER_SIZE;
    if (size < data_size || !may_keep_outside)
        return FAIL(err, ENOSPC,
                    "%s is too small: it has %" PRIu64 " bytes, and a member needs %" PRIu64
                    " (%s)",
                    address, size, needed, size_format(needed).text);
    int rc = remote_prepend(disk, NULL, 0, err);
    if (rc != ENOTSUP && rc != EINVAL)
        return rc;
    return FAIL(err, ENOSPC, "%s is too small for the data and a label of %s: %s", address,
                size_format(HEADER_SIZE).text, err->text);
}

int create_header(struct block *disk, const struct label *label, struct error *err)
{
    uint8_t page[HEADER_PAGE];
    struct block_request bitmap =
        header_bitmap_request(disk, &(struct regions){0}, MAX_REGIONS, page);
    if (header_format(disk, err) || (label->shape.is_volume && promise_format(disk, err)) ||
        block_submit(disk, &bitmap, err) || header_write_label(disk, label, 0, err))
        return err->code;
    return header_write_label(disk, label, 1, err);
}

struct erasure {
    const struct create_options *options;
    uint64_t done, total;
};

static void report_erasure(void *context, uint64_t length)
{
    struct erasure *erasure = context;
    erasure->options->progress(erasure->done += length, erasure->total);
}

/* Copies must start out equal, and zeros are the cheapest way there. */
static int erase_members(const struct draft *draft, struct error *err)
{
    struct erasure erasure = {.options = draft->options};
    for (size_t i = 0; i < draft->count; i++)
        erasure.total += draft->blank[i] ? 0 : draft->disks[i]->size;
    for (size_t i = 0; i < draft->count; i++)
        if (draft->blank[i] ? block_flush(draft->disks[i], err)
                            : create_blank(draft->disks[i], report_erasure, &erasure, err))
            return err->code;
    return 0;
}

static int label_members(const struct draft *draft, uint64_t *size, struct error *err)
{
    uint32_t copies = draft->shape.copies;
    *size = 0;
    for (uint32_t mirror = 0; mirror < draft->shape.mirrors; mirror++) {
        struct label label;
        create_label(&draft->shape, mirror, draft->sizes[mirror], draft->writer.name, &label);
        *size += label.data_size;
        for (uint32_t copy = 0; copy < copies; copy++)
            create_roster_entry(&label,
                                draft->options->members->items[mirror * copies + copy].text);
        for (uint32_t copy = 0; copy < copies; copy++) {
            label.member = label.roster[copy].member;
            if (create_header(draft->disks[mirror * copies + copy], &label, err))
                return err->code;
            remote_note_labelled(draft->disks[mirror * copies + copy]);
        }
    }
    return 0;
}

int array_create(const struct create_options *options, struct array_shape *shape, uint64_t *size,
                 struct error *err)
{
    struct draft draft = {
        .options = options, .smallest = UINT64_MAX, .writer.name = random_token()};
    int rc = array_check_options(options, err);
    uint32_t copies = copies_of(options);
    if (!rc)
        draft.shape =
            (struct array_shape){id_random(), options->level,
                                 (uint32_t)options->members->count / copies, copies, .chunk = 0};
    for (size_t i = 0; !rc && i < options->members->count; i++)
        rc = open_member(&draft, &options->members->items[i], err);
    if (!rc && !(rc = plan_layout(&draft, err)) && !(rc = erase_members(&draft, err)))
        rc = label_members(&draft, size, err);
    for (size_t i = 0; i < draft.count; i++)
        block_close(draft.disks[i]);
    *shape = draft.shape;
    return rc;
}

int array_wipe(const struct target *target, struct error *err)
{
    struct writer writer = {.name = random_token()};
    struct block *disk;
    struct survey survey;
    if (remote_open(&(struct remote_options){.target = *target, .writer = &writer}, NULL, &disk,
                    err))
        return error_nonzero(err->code);
    int rc = header_read(disk, &survey, err);
    if (!rc && survey.content == CONTENT_DATA && survey.marker_is_damaged)
        rc = FAIL(err, ENOENT, "%s has no label, and is left alone", target->address.text);
    /* A header that was merely erased would shift the data of a raw export. */
    if (!rc && (rc = remote_strip(disk, err)) == ENOTSUP)
        rc = header_erase(disk, err);
    block_close(disk);
    return rc;
}
