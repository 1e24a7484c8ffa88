#include "array/create.h"

#include "label/regions.h"
#include "util/numbers.h"
#include "util/parse.h"

#include <stdio.h>

enum { LARGE_MEMBER = 16 * MIB, MAX_DEFAULT_CHUNK = 512 * KIB, MAX_CHUNK = 64 * MIB };

struct draft {
    const struct create_options *options;
    size_t count;
    struct block *disks[MAX_MEMBERS];
    bool blank[MAX_MEMBERS];
    struct array_shape shape;
    uint64_t smallest;
};

static int plan_shape(struct draft *draft, struct error *err)
{
    const struct create_options *options = draft->options;
    enum array_level level = options->level;
    uint32_t count = (uint32_t)options->members->count;
    uint32_t copies = level == LEVEL_MIRROR ? count : level == LEVEL_RAID10 ? 2 : 1;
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
        return FAIL(err, EINVAL, "the chunk must be a power of two from 256 to 64M");
    draft->shape = (struct array_shape){id_random(), level, count / copies, copies, .chunk = 0};
    return address_list_check(options->members, NULL, err);
}

static int open_member(struct draft *draft, const struct address *address, struct error *err)
{
    struct remote_options options = {.target = draft->options->target};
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
    return 0;
}

static void draft_label(const struct draft *draft, uint32_t mirror, struct label *label)
{
    const struct array_shape *shape = &draft->shape;
    uint64_t size = shape->level == LEVEL_LINEAR ? draft->disks[mirror]->size : draft->smallest;
    *label = (struct label){.shape = *shape, .mirror = mirror, .run = random_token(), .events = 1};
    label->data_size = round_down(size - shape->data_offset, max_u64(shape->chunk, HEADER_PAGE));
    label->region_size = fraction_of(label->data_size, 64 * MIB);
    while (divide_up(label->data_size, label->region_size) > MAX_REGIONS)
        label->region_size *= 2;
    for (; label->roster_size < shape->copies; label->roster_size++) {
        struct roster_entry *entry = &label->roster[label->roster_size];
        *entry = (struct roster_entry){.member = id_random(),
                                       .state = COPY_IN_SYNC,
                                       .seen_run = label->run,
                                       .seen_events = label->events,
                                       .tried_run = label->run};
        snprintf(entry->address, sizeof entry->address, "%.127s",
                 draft->options->members->items[mirror * shape->copies + label->roster_size].text);
    }
}

/* Copies must start out equal, and zeros are the cheapest way there. */
static int erase_members(const struct draft *draft, struct error *err)
{
    uint64_t done = 0, total = 0;
    for (size_t i = 0; i < draft->count; i++)
        total += draft->blank[i] ? 0 : draft->disks[i]->size;
    for (size_t i = 0; i < draft->count; i++) {
        struct block *disk = draft->disks[i];
        uint64_t step = block_has(disk, BLOCK_FAST_ZERO) ? 64 * GIB : 32 * MIB;
        for (uint64_t offset = 0; !draft->blank[i] && offset < disk->size; offset += step) {
            uint64_t length = min_u64(step, disk->size - offset);
            if (block_do(disk, BLOCK_TRIM, offset, length, NULL, err))
                return err->code;
            draft->options->progress(done += length, total);
        }
        if (block_flush(disk, err))
            return err->code;
    }
    return 0;
}

static int label_members(const struct draft *draft, uint64_t *size, struct error *err)
{
    uint8_t bitmap[HEADER_PAGE];
    bitmap_encode(&(struct regions){0}, MAX_REGIONS, bitmap);
    *size = 0;
    for (uint32_t mirror = 0; mirror < draft->shape.mirrors; mirror++) {
        struct label label;
        draft_label(draft, mirror, &label);
        *size += label.data_size;
        for (uint32_t copy = 0; copy < draft->shape.copies; copy++) {
            struct block *disk = draft->disks[mirror * draft->shape.copies + copy];
            label.member = label.roster[copy].member;
            if (header_format(disk, err) ||
                header_write(disk, BITMAP_OFFSET, bitmap, sizeof bitmap, err) ||
                header_write_label(disk, &label, 0, err))
                return err->code;
        }
    }
    return 0;
}

int array_create(const struct create_options *options, struct array_shape *shape, uint64_t *size,
                 struct error *err)
{
    struct draft draft = {.options = options, .smallest = UINT64_MAX};
    int rc = plan_shape(&draft, err);
    for (size_t i = 0; !rc && i < options->members->count; i++)
        rc = open_member(&draft, &options->members->items[i], err);
    if (!rc && !(rc = plan_layout(&draft, err)) && !(rc = erase_members(&draft, err)))
        rc = label_members(&draft, size, err);
    for (size_t i = 0; i < draft.count; i++)
        block_close(draft.disks[i]);
    *shape = draft.shape;
    return rc;
}
