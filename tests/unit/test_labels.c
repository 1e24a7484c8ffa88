/* What an array stores on its members: labels, bitmaps, and what two labels imply. */
#include "label/header.h"
#include "label/lineage.h"
#include "label/regions.h"
#include "ram_block.h"
#include "sample_label.h"
#include "support.h"
#include "util/seal.h"
#include "wire/pool.h"

SUITE(labels);

Test(labels, round_trip_and_notice_damage_to_any_byte)
{
    uint8_t bytes[LABEL_SIZE];
    struct label label;
    label_encode(&SAMPLE_LABEL, bytes);
    SUCCEEDS(label_decode(bytes, &label, &err));
    SAME_BYTES((uint8_t *)&label, (const uint8_t *)&SAMPLE_LABEL, sizeof label);
    for (size_t i = 0; i < LABEL_SIZE; i++) {
        bytes[i] ^= 1;
        CHECK(label_decode(bytes, &label, &err) == ENODATA);
        bytes[i] ^= 1;
    }
    bytes[11] = 4; /* The version. */
    seal(bytes, LABEL_SIZE);
    CHECK(label_decode(bytes, &label, &err) == ENOTSUP);
}

Test(labels, impossible_contents_are_refused)
{
    struct label bad[9], label;
    for (size_t i = 0; i < COUNT_OF(bad); i++)
        bad[i] = SAMPLE_LABEL;
    bad[0].shape.level = LEVEL_MIRROR; /* It has a chunk size. */
    bad[1].shape.copies = MAX_COPIES + 1;
    bad[2].shape.data_offset = HEADER_PAGE;
    bad[3].mirror = SAMPLE_LABEL.shape.mirrors;
    bad[4].data_size += HEADER_PAGE;
    bad[5].region_size = HEADER_PAGE;
    bad[6].roster_size = 0;
    bad[7].roster[1].member = SAMPLE_LABEL.member;
    bad[8].events = UINT64_MAX;
    for (size_t i = 0; i < COUNT_OF(bad); i++) {
        uint8_t bytes[LABEL_SIZE];
        label_encode(&bad[i], bytes);
        CHECK(label_decode(bytes, &label, &err) == EINVAL);
    }
}

Test(labels, a_label_torn_at_any_byte_leaves_the_one_before)
{
    struct ram_block *disk = ram_block_new(HEADER_SIZE);
    struct label label = SAMPLE_LABEL;
    struct survey survey;
    SUCCEEDS(header_format(&disk->block, &err));
    for (unsigned slot = 0; slot < 2; slot++, label.events++)
        SUCCEEDS(header_write_label(&disk->block, &label, slot, &err));

    uint8_t next[LABEL_SIZE], *oldest = disk->bytes + HEADER_PAGE;
    label_encode(&label, next);
    for (size_t written = 0; written <= LABEL_SIZE; written++) {
        memcpy(oldest, next, written);
        bool whole = memcmp(oldest, next, LABEL_SIZE) == 0;
        SUCCEEDS(header_survey(&disk->block, &survey, &err));
        CHECK(survey.content == CONTENT_LABEL && survey.free_slot == whole);
        CHECK(survey.label.events == label.events - !whole);
    }
    block_close(&disk->block);
}

Test(labels, only_a_blank_disk_is_taken_for_blank)
{
    struct ram_block *disk = ram_block_new(HEADER_SIZE + HEADER_PAGE);
    struct survey survey;
    SUCCEEDS(header_survey(&disk->block, &survey, &err) || survey_expect_blank(&survey, "a", &err));
    disk->bytes[disk->block.size - 1] = 1;
    CHECK(!header_survey(&disk->block, &survey, &err) && survey.content == CONTENT_DATA);
    SUCCEEDS(header_format(&disk->block, &err) || header_survey(&disk->block, &survey, &err));
    CHECK(survey.content == CONTENT_UNREADABLE_LABEL);
    CHECK(survey_expect_blank(&survey, "a", &err) == EEXIST);
    block_close(&disk->block);
}

Test(labels, a_witness_with_only_a_manifest_is_blank)
{
    struct ram_block *disk = ram_block_new(VOLUME_HEADER_SIZE);
    struct survey survey;
    disk->bytes[WITNESS_MANIFEST_OFFSET] = 1;
    CHECK(!header_survey_witness(&disk->block, &survey, &err) && survey.content == CONTENT_DATA);
    SUCCEEDS(header_format(&disk->block, &err) ||
             header_survey_witness(&disk->block, &survey, &err));
    CHECK(survey.content == CONTENT_BLANK);
    SUCCEEDS(header_survey(&disk->block, &survey, &err)); /* A vendor's JBOD has this size too. */
    CHECK(survey.content == CONTENT_UNREADABLE_LABEL);
    SUCCEEDS(promise_raise(&disk->block, &(struct promise){0}, 1, &err) ||
             header_survey_witness(&disk->block, &survey, &err));
    CHECK(survey.content == CONTENT_UNREADABLE_LABEL);
    block_close(&disk->block);
}

Test(labels, a_bitmap_torn_at_any_byte_loses_no_mark)
{
    struct regions before, after, found;
    uint8_t stored[HEADER_PAGE], next[HEADER_PAGE];
    random_fill(&before, sizeof before);
    random_fill(&after, sizeof after);
    bitmap_encode(&before, MAX_REGIONS, stored);
    bitmap_encode(&after, MAX_REGIONS, next);
    for (size_t written = 0; written <= HEADER_PAGE; written++) {
        memcpy(stored, next, written);
        bitmap_decode(stored, MAX_REGIONS, &found);
        /* Each sector is the old, the new, or all marks. */
        for (size_t at = 0, size = sizeof found / 8; at < sizeof found; at += size)
            CHECK(memcmp(found.bits + at, before.bits + at, size) == 0 ||
                  memcmp(found.bits + at, after.bits + at, size) == 0 ||
                  (found.bits[at] == 0xff &&
                   memcmp(found.bits + at, found.bits + at + 1, size - 1) == 0));
    }
    SAME_BYTES(&found, &after, sizeof found);
}

Test(labels, an_unwritten_bitmap_marks_every_region_and_no_more)
{
    struct regions set;
    bitmap_decode((uint8_t[HEADER_PAGE]){0}, 5001, &set);
    CHECK(regions_count(&set, (struct region_span){0, MAX_REGIONS}) == 5001);
    regions_add(&set, (struct region_span){6007, 6010});
    CHECK(regions_first(&set, (struct region_span){5001, MAX_REGIONS}) == 6007);
    CHECK(regions_first(&set, (struct region_span){5001, 6003}) == 6003);
}

Test(labels, lineage_tells_behind_from_diverged)
{
    static const struct {
        uint8_t member;
        uint64_t writer, events;
        enum copy_state own_view;
        enum lineage expected;
    } CASES[] = {
        {2, 50, 5, COPY_IN_SYNC, LINEAGE_KNOWN},     /* As last seen. */
        {2, 60, 7, COPY_IN_SYNC, LINEAGE_KNOWN},     /* An unconfirmed label write arrived. */
        {2, 50, 4, COPY_IN_SYNC, LINEAGE_RESTORED},  /* Restored from a backup. */
        {2, 99, 6, COPY_IN_SYNC, LINEAGE_DIVERGED},  /* Ran alone, with fewer events. */
        {2, 50, 11, COPY_IN_SYNC, LINEAGE_DIVERGED}, /* Ahead of the newest. */
        {2, 99, 6, COPY_STALE, LINEAGE_RESTORED},    /* Was only being copied to. */
        {4, 50, 5, COPY_IN_SYNC, LINEAGE_UNLISTED},
    };
    for (size_t i = 0; i < COUNT_OF(CASES); i++) {
        struct label other = SAMPLE_LABEL;
        other.member = (struct id){{CASES[i].member}};
        other.writer = CASES[i].writer;
        other.events = CASES[i].events;
        other.roster[1].state = CASES[i].own_view;
        CHECK(lineage_judge(&SAMPLE_LABEL, &other) == CASES[i].expected);
    }
}

Test(labels, a_start_that_left_only_its_first_label_has_not_diverged)
{
    struct label other = SAMPLE_LABEL;
    other.member = other.roster[1].member;
    other.roster[1].state = COPY_IN_SYNC;
    other.events = 8;
    lineage_begin_writer(&other, 99);
    other.events++;
    CHECK(lineage_judge(&SAMPLE_LABEL, &other) == LINEAGE_RESTORED);
    other.roster[1].seen_writer = other.writer;
    CHECK(lineage_judge(&SAMPLE_LABEL, &other) == LINEAGE_DIVERGED);
}
