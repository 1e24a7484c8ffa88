#include "label/header.h"

#include "block/checksum.h"
#include "util/numbers.h"
#include "wire/pool.h"

#include <stdlib.h>

/* Checking more than this would take minutes, so such a JBOD counts as holding data. */
#define BLANK_CHECK_LIMIT GIB

static uint64_t slot_offset(unsigned slot)
{
    return (uint64_t)(1 + slot) * HEADER_PAGE;
}

static int holds(struct block *disk, uint64_t offset, const void *bytes, uint64_t size, bool *same,
                 struct error *err)
{
    bool by_signature = !block_has(disk, BLOCK_BYTEWISE);
    struct id expected, found;
    if (checksum_bytes(bytes, size, by_signature, &expected, err) ||
        checksum_block(disk, offset, size, by_signature, &found, err))
        return error_nonzero(err->code);
    *same = id_equal(&expected, &found);
    return 0;
}

static int find_marker(struct block *disk, bool *has_marker, struct error *err)
{
    uint8_t marker[MARKER_SIZE];
    marker_encode(marker);
    *has_marker = false;
    return disk->size < HEADER_SIZE ? 0 : holds(disk, 0, marker, sizeof marker, has_marker, err);
}

static int is_blank_between(struct block *disk, uint64_t offset, uint64_t end, bool *blank,
                            struct error *err)
{
    void *zeros = calloc(1, CHECKSUM_MAX_LENGTH);
    int rc = zeros ? 0 : FAIL_MEMORY(err);
    *blank = true;
    for (uint64_t checked = 0; !rc && *blank && offset < end;) {
        struct block_extent extent;
        if ((rc = block_find_extent(disk, offset, end - offset, &extent, err)))
            break;
        if (!extent.hole) {
            extent.length = min_u64(extent.length, CHECKSUM_MAX_LENGTH);
            rc = holds(disk, offset, zeros, extent.length, blank, err);
            checked += extent.length;
            *blank &= checked <= BLANK_CHECK_LIMIT;
        }
        offset += extent.length;
    }
    free(zeros);
    return rc;
}

/* Leaves survey->content as CONTENT_DATA if neither slot holds anything but a torn label. */
static int read_labels(struct block *disk, struct survey *survey, struct error *err)
{
    bool is_unreadable = false;
    for (unsigned slot = 0; slot < 2; slot++) {
        uint8_t bytes[2 * LABEL_SIZE];
        struct label label;
        int rc = block_do(disk, BLOCK_READ, slot_offset(slot), sizeof bytes, bytes, err);
        if (rc && !block_is_unreadable(rc))
            return rc;
        if (rc) {
            is_unreadable = survey->slot_is_damaged = true;
            continue;
        }
        rc = label_decode_page(bytes, &label, &survey->why);
        if (rc && rc != ENODATA) {
            survey->content = CONTENT_UNREADABLE_LABEL;
            return 0;
        }
        survey->slot_is_damaged |= rc && !is_all_zero(bytes, sizeof bytes);
        if (!rc && (survey->content != CONTENT_LABEL || label.events > survey->label.events)) {
            survey->content = CONTENT_LABEL;
            survey->label = label;
            survey->free_slot = !slot;
        }
    }
    if (is_unreadable && survey->content == CONTENT_DATA) {
        survey->content = CONTENT_DAMAGED;
        error_set(&survey->why, EIO, "its label cannot be read: %s", err->text);
    }
    return 0;
}

/* A vendor server's RAM does not rot, so there the marker alone decides. */
int header_read(struct block *disk, struct survey *survey, struct error *err)
{
    bool has_marker;
    *survey = (struct survey){.content = CONTENT_DATA};
    int rc = find_marker(disk, &has_marker, err);
    if (rc && !block_is_unreadable(rc))
        return rc;
    survey->marker_is_damaged = !has_marker;
    if (disk->size < HEADER_SIZE || (!has_marker && !block_has(disk, BLOCK_BYTEWISE)))
        return rc;
    rc = read_labels(disk, survey, err);
    if (!rc && survey->content == CONTENT_LABEL && survey->label.shape.is_volume)
        rc = promise_read(disk, &survey->promise, err);
    return rc;
}

/* With the marker and the labels unreadable, only the bitmap is left to tell. A disk that fails as
 * a whole may come back as a member, whereas damaged blocks must stay open to a cure. */
static int find_bitmap(struct block *disk, bool *has_bitmap, struct error *err)
{
    uint8_t page[HEADER_PAGE];
    int rc = block_do(disk, BLOCK_READ, BITMAP_OFFSET, sizeof page, page, err);
    *has_bitmap = !rc && bitmap_is_present(page);
    if (rc && rc != EBADMSG)
        return FAIL(err, rc,
                    "cannot tell a raw JBOD from an array's member (%s); mend the disk, or if it "
                    "is raw zero its first 16 KiB with 'jbodctl wipe --force'",
                    err->text);
    return 0;
}

int header_has_marker(struct block *disk, bool *has_marker, struct error *err)
{
    struct survey survey;
    int rc = find_marker(disk, has_marker, err);
    if (!block_is_unreadable(rc) || (rc = header_read(disk, &survey, err)))
        return rc;
    if (survey.content == CONTENT_DAMAGED && survey.marker_is_damaged)
        return find_bitmap(disk, has_marker, err);
    *has_marker = survey.content != CONTENT_DATA || !survey.marker_is_damaged;
    return 0;
}

/* Behind a marker, only what comes before `data_end` counts as data. */
static int survey_up_to(struct block *disk, uint64_t data_end, struct survey *survey,
                        struct error *err)
{
    int rc = header_read(disk, survey, err);
    if (rc || survey->content != CONTENT_DATA)
        return rc;
    /* A marker with no label and no data is what an interrupted labelling leaves. */
    bool has_marker = !survey->marker_is_damaged, blank;
    rc = has_marker ? is_blank_between(disk, HEADER_SIZE, data_end, &blank, err)
                    : is_blank_between(disk, 0, disk->size, &blank, err);
    if (rc && !block_is_unreadable(rc))
        return rc;
    survey->content = blank && !rc ? CONTENT_BLANK
                      : has_marker ? CONTENT_UNREADABLE_LABEL
                                   : CONTENT_DATA;
    return 0;
}

int header_survey(struct block *disk, struct survey *survey, struct error *err)
{
    return survey_up_to(disk, disk->size, survey, err);
}

int header_survey_witness(struct block *disk, struct survey *survey, struct error *err)
{
    assert(disk->size == VOLUME_HEADER_SIZE);
    return survey_up_to(disk, WITNESS_MANIFEST_OFFSET, survey, err);
}

int survey_expect_blank(const struct survey *survey, const char *address, struct error *err)
{
    if (survey->content == CONTENT_LABEL)
        return FAIL(err, EEXIST, "%s has the label of array %s", address,
                    id_format(&survey->label.shape.array).text);
    if (survey->content == CONTENT_UNREADABLE_LABEL || survey->content == CONTENT_DAMAGED)
        return FAIL(err, EEXIST, "%s: %s", address, survey->why.text);
    if (survey->content == CONTENT_DATA)
        return FAIL(err, EEXIST, "%s has no label and holds data", address);
    return 0;
}

/* A whole page cures a bad sector, which part of one would not. A vendor server has none. */
static struct block_request page_request(struct block *disk, uint64_t offset, uint64_t used,
                                         uint8_t page[HEADER_PAGE])
{
    return (struct block_request){.op = BLOCK_WRITE,
                                  .fua = true,
                                  .offset = offset,
                                  .length = block_has(disk, BLOCK_BYTEWISE) ? HEADER_PAGE : used,
                                  .data = page};
}

/* Real zeros, not a hole, so that labels can still be rewritten when the disk is full. */
int header_erase(struct block *disk, struct error *err)
{
    uint8_t zeros[HEADER_SIZE] = {0};
    struct block_request request = {
        .op = BLOCK_WRITE, .fua = true, .length = sizeof zeros, .data = zeros};
    return block_submit(disk, &request, err);
}

int header_write_marker(struct block *disk, struct error *err)
{
    uint8_t page[HEADER_PAGE] = {0};
    marker_encode(page);
    struct block_request request = page_request(disk, 0, MARKER_SIZE, page);
    return block_submit(disk, &request, err);
}

int header_format(struct block *disk, struct error *err)
{
    int rc = header_erase(disk, err);
    return rc ? rc : header_write_marker(disk, err);
}

struct block_request header_label_request(struct block *disk, const struct label *label,
                                          unsigned slot, uint8_t page[HEADER_PAGE])
{
    memset(page, 0, HEADER_PAGE);
    label_encode(label, page);
    if (label->has_growth)
        growth_encode(label, page + LABEL_SIZE);
    if (label->shape.is_volume)
        votes_encode(label, page + LABEL_SIZE);
    return page_request(disk, slot_offset(slot), label->has_growth ? HEADER_PAGE : LABEL_SIZE,
                        page);
}

struct block_request header_bitmap_request(struct block *disk, const struct regions *set,
                                           uint32_t region_count, uint8_t page[HEADER_PAGE])
{
    bitmap_encode(set, MAX_REGIONS, page);
    return page_request(disk, BITMAP_OFFSET, bitmap_size(region_count), page);
}

int header_write_label(struct block *disk, const struct label *label, unsigned slot,
                       struct error *err)
{
    uint8_t page[HEADER_PAGE];
    struct block_request request = header_label_request(disk, label, slot, page);
    return block_submit(disk, &request, err);
}
