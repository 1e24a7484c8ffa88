#include "label/header.h"

#include "block/checksum.h"
#include "util/numbers.h"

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

int header_has_marker(struct block *disk, bool *has_marker, struct error *err)
{
    uint8_t marker[MARKER_SIZE];
    marker_encode(marker);
    *has_marker = false;
    return disk->size < HEADER_SIZE ? 0 : holds(disk, 0, marker, sizeof marker, has_marker, err);
}

static int is_blank_from(struct block *disk, uint64_t offset, bool *blank, struct error *err)
{
    void *zeros = calloc(1, CHECKSUM_MAX_LENGTH);
    int rc = zeros ? 0 : FAIL_MEMORY(err);
    *blank = true;
    for (uint64_t checked = 0; !rc && *blank && offset < disk->size;) {
        struct block_extent extent;
        if ((rc = block_do(disk, BLOCK_EXTENT, offset, disk->size - offset, &extent, err)))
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
    for (unsigned slot = 0; slot < 2; slot++) {
        uint8_t bytes[LABEL_SIZE];
        struct label label;
        if (block_do(disk, BLOCK_READ, slot_offset(slot), sizeof bytes, bytes, err))
            return err->code;
        int rc = label_decode(bytes, &label, &survey->why);
        if (rc && rc != ENODATA) {
            survey->content = CONTENT_UNREADABLE_LABEL;
            break;
        }
        if (!rc && (survey->content != CONTENT_LABEL || label.events > survey->label.events)) {
            survey->content = CONTENT_LABEL;
            survey->label = label;
            survey->free_slot = !slot;
        }
    }
    return 0;
}

int header_survey(struct block *disk, struct survey *survey, struct error *err)
{
    bool has_marker, blank;
    *survey = (struct survey){.content = CONTENT_DATA};
    int rc = header_has_marker(disk, &has_marker, err);
    if (!rc && has_marker)
        rc = read_labels(disk, survey, err);
    if (rc || survey->content != CONTENT_DATA)
        return rc;
    /* A marker with no label and no data is what an interrupted labelling leaves. */
    if ((rc = is_blank_from(disk, has_marker ? HEADER_SIZE : 0, &blank, err)))
        return rc;
    survey->content = blank ? CONTENT_BLANK : has_marker ? CONTENT_UNREADABLE_LABEL : CONTENT_DATA;
    return 0;
}

int survey_expect_blank(const struct survey *survey, const char *address, struct error *err)
{
    if (survey->content == CONTENT_LABEL)
        return FAIL(err, EEXIST, "%s has the label of array %s", address,
                    id_format(&survey->label.shape.array).text);
    if (survey->content == CONTENT_UNREADABLE_LABEL)
        return FAIL(err, EEXIST, "%s: %s", address, survey->why.text);
    if (survey->content == CONTENT_DATA)
        return FAIL(err, EEXIST, "%s has no label and holds data", address);
    return 0;
}

int header_write(struct block *disk, uint64_t offset, const void *bytes, size_t size,
                 struct error *err)
{
    struct block_request request = {
        .op = BLOCK_WRITE, .fua = true, .offset = offset, .length = size, .data = (void *)bytes};
    return block_submit(disk, &request, err);
}

/* Real zeros, not a hole, so that labels can still be rewritten when the disk is full. */
int header_format(struct block *disk, struct error *err)
{
    uint8_t header[HEADER_SIZE] = {0};
    int rc = header_write(disk, 0, header, sizeof header, err);
    marker_encode(header);
    return rc ? rc : header_write(disk, 0, header, MARKER_SIZE, err);
}

int header_write_label(struct block *disk, const struct label *label, unsigned slot,
                       struct error *err)
{
    uint8_t bytes[LABEL_SIZE];
    label_encode(label, bytes);
    return header_write(disk, slot_offset(slot), bytes, sizeof bytes, err);
}
