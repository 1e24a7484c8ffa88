/* What a volume adds to a member's records: a label of version 3, promises, and the outline. */
#include "label/outline.h"
#include "label/promise.h"
#include "ram_block.h"
#include "sample_label.h"
#include "support.h"
#include "util/seal.h"

SUITE(votes);

static void encode_page(const struct label *label, uint8_t page[HEADER_PAGE])
{
    label_encode(label, page);
    votes_encode(label, page + LABEL_SIZE);
}

Test(votes, a_label_round_trips_and_notices_damage_to_any_byte)
{
    uint8_t page[HEADER_PAGE];
    struct label label;
    encode_page(&SAMPLE_VOLUME_LABEL, page);
    CHECK(page[11] == 3); /* The version, which earlier releases refuse. */
    SUCCEEDS(label_decode_page(page, &label, &err));
    SAME_BYTES((uint8_t *)&label, (const uint8_t *)&SAMPLE_VOLUME_LABEL, sizeof label);
    for (size_t i = 0; i < HEADER_PAGE; i++) {
        page[i] ^= 1;
        CHECK(label_decode_page(page, &label, &err) == ENODATA);
        page[i] ^= 1;
    }
}

Test(votes, halves_of_two_labels_are_no_label)
{
    struct label others[2] = {SAMPLE_VOLUME_LABEL, SAMPLE_VOLUME_LABEL}, label;
    others[0].events++;
    others[1].writer++;
    for (size_t i = 0; i < COUNT_OF(others); i++) {
        uint8_t page[HEADER_PAGE];
        label_encode(&others[i], page);
        votes_encode(&SAMPLE_VOLUME_LABEL, page + LABEL_SIZE);
        CHECK(label_decode_page(page, &label, &err) == ENODATA);
    }
}

Test(votes, unknown_features_and_impossible_volumes_are_refused)
{
    uint8_t page[HEADER_PAGE];
    struct label bad[4], label;
    encode_page(&SAMPLE_VOLUME_LABEL, page);
    page[LABEL_SIZE + 16] = 0x80; /* The highest feature. */
    seal(page + LABEL_SIZE, LABEL_SIZE);
    CHECK(label_decode_page(page, &label, &err) == ENOTSUP);

    for (size_t i = 0; i < COUNT_OF(bad); i++)
        bad[i] = SAMPLE_VOLUME_LABEL;
    bad[0].shape.data_offset = HEADER_SIZE; /* The data would cover the promises. */
    bad[1].term = UINT64_MAX;
    bad[2].shape.is_volume = false; /* It has a witness. */
    bad[3].shape.level = LEVEL_LINEAR;
    for (size_t i = 0; i < COUNT_OF(bad); i++) {
        encode_page(&bad[i], page);
        CHECK(label_decode_page(page, &label, &err) == EINVAL);
    }
}

Test(votes, a_majority_is_over_half_of_the_voters_alone)
{
    CHECK(is_majority(07, 05) && is_majority(01, 01) && is_majority(017, 016));
    CHECK(!is_majority(07, 04) && !is_majority(03, 01) && !is_majority(017, 03));
    CHECK(!is_majority(07, 071) && !is_majority(0, 07));
}

static uint64_t promised_term(struct ram_block *disk)
{
    struct promise promise;
    SUCCEEDS(promise_read(&disk->block, &promise, &err));
    return promise.term;
}

Test(votes, a_promise_torn_at_any_byte_leaves_the_one_before)
{
    enum { RECORD_SIZE = 24 };
    struct ram_block *disk = ram_block_new(VOLUME_RECORDS_SIZE);
    struct promise promise;
    memset(disk->bytes, 0xff, VOLUME_RECORDS_SIZE);
    SUCCEEDS(promise_format(&disk->block, &err));
    for (uint64_t term = 1; term <= 4; term++) {
        SUCCEEDS(promise_read(&disk->block, &promise, &err));
        CHECK(promise.term == term - 1);
        uint8_t *slot = disk->bytes + HEADER_SIZE + (size_t)promise.free_slot * HEADER_PAGE;
        uint8_t before[RECORD_SIZE], after[RECORD_SIZE];
        memcpy(before, slot, RECORD_SIZE);
        SUCCEEDS(promise_raise(&disk->block, &promise, term, &err));
        memcpy(after, slot, RECORD_SIZE);
        for (size_t written = 0; written <= RECORD_SIZE; written++) {
            memcpy(memcpy(slot, before, RECORD_SIZE), after, written);
            CHECK(promised_term(disk) == term - (memcmp(slot, after, RECORD_SIZE) != 0));
        }
    }
    CHECK(disk->bytes[HEADER_SIZE - 1] == 0xff); /* The bitmap's last byte. */
    block_close(&disk->block);
}

Test(votes, a_promise_that_is_not_stored_or_not_read_does_not_count)
{
    struct ram_block *disk = ram_block_new(VOLUME_RECORDS_SIZE);
    struct promise promise = {0};
    SUCCEEDS(promise_raise(&disk->block, &promise, 5, &err));
    disk->failure = ENOTCONN;
    CHECK(promise_raise(&disk->block, &promise, 6, &err) == ENOTCONN && promise.term == 5);
    CHECK(promise_read(&disk->block, &promise, &err) == ENOTCONN);
    disk->failure = 0;
    CHECK(promised_term(disk) == 5);
    block_close(&disk->block);
}

Test(votes, an_outline_round_trips)
{
    struct outline outline, again;
    outline_of_label(&SAMPLE_VOLUME_LABEL, &outline);
    json_object *object = outline_format(&outline);
    outline_parse(object, &again);
    json_object_put(object);
    CHECK(again.term == 4 && again.events == 10 && again.size == GIB && again.copies == 2 &&
          again.needs_majority && !again.is_closed && again.count == 4);
    for (size_t i = 0; i < again.count; i++) {
        const struct roster_entry *entry = &SAMPLE_VOLUME_LABEL.roster[i];
        const struct outline_member *member = outline_member_on(&again, &entry->server);
        CHECK(member == &again.members[i] && id_equal(&member->member, &entry->member));
        CHECK(member->state == entry->state && member->votes == entry->votes &&
              member->is_replacing == (i == 3));
        SAME_TEXT(member->address, entry->address);
    }
}

#define MEMBER(id, state) "{\"member\":\"" id "\",\"state\":\"" state "\"}"
#define ID "0123456789abcdef0123456789abcdef"

Test(votes, an_unsound_outline_is_empty)
{
    static const char *const TEXTS[] = {
        "{\"copies\":1,\"members\":[" MEMBER(ID, "stale") "]}", /* Only this one is sound. */
        "{\"copies\":0,\"members\":[" MEMBER(ID, "stale") "]}",
        "{\"copies\":1,\"members\":[" MEMBER(ID, "stale") "," MEMBER(ID, "asleep") "]}",
        "{\"copies\":1,\"members\":[" MEMBER("12", "stale") "]}",
        "{\"copies\":1,\"members\":[null]}",
        "{\"copies\":1,\"members\":{}}",
    };
    for (size_t i = 0; i < COUNT_OF(TEXTS); i++) {
        struct outline outline;
        json_object *object;
        SUCCEEDS(json_parse_object(TEXTS[i], strlen(TEXTS[i]), &object, &err));
        outline_parse(object, &outline);
        json_object_put(object);
        CHECK(outline.count == (i == 0));
    }
}

Test(votes, the_term_outranks_the_event_count)
{
    const struct outline in_order[] = {{.term = 9, .events = 9},
                                       {.term = 1, .events = 8, .count = 1},
                                       {.term = 1, .events = 9, .count = 1},
                                       {.term = 2, .events = 1, .count = 1}};
    for (size_t i = 0; i < COUNT_OF(in_order); i++)
        for (size_t j = 0; j < COUNT_OF(in_order); j++)
            CHECK(outline_is_newer(&in_order[i], &in_order[j]) == (i > j));
}
