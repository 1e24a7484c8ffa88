/* The integrity layer against a model, with a power cut inside any request. */
#include "integrity/internal.h"
#include "volatile_block.h"

#include "../unit/support.h"

#include <stdlib.h>

SUITE(integrity);

enum { CAPACITY = 1900 * SUM_BLOCK, BLOCKS = CAPACITY / SUM_BLOCK, FIRST_DISK = 500001 };
enum health { SOUND, BROKEN, EITHER };

static struct power power = {PTHREAD_MUTEX_INITIALIZER, .fuse = -1};
static struct volatile_block data, table;
static struct integrity_disk disks[] = {{.name = "first", .size = FIRST_DISK}, {.name = "second"}};
static struct block *layer;
static uint8_t model[CAPACITY], buffer[CAPACITY];
static enum health health[BLOCKS];
static struct block_sum sums[BLOCKS];

static uint64_t block_count(void)
{
    return divide_up(data.block.size, SUM_BLOCK);
}

static uint64_t size_of(uint64_t block)
{
    return min_u64(SUM_BLOCK, data.block.size - block * SUM_BLOCK);
}

/* Without its thread, a seed has one outcome. */
static int submit(struct block_request request)
{
    struct integrity *inside = (struct integrity *)layer;
    inside->upkeep.running = true;
    int rc = block_submit(layer, &request, &err);
    inside->upkeep.running = false;
    return rc;
}

static int request(enum block_op op, uint64_t offset, uint64_t length, void *bytes)
{
    return submit(
        (struct block_request){.op = op, .offset = offset, .length = length, .data = bytes});
}

static int read_block(uint64_t block)
{
    return request(BLOCK_READ, block * SUM_BLOCK, size_of(block), buffer);
}

static int get_sums(bool verify, bool adopt)
{
    return submit((struct block_request){.op = BLOCK_SUMS,
                                         .inspection.verify = verify,
                                         .inspection.adopt = adopt,
                                         .length = layer->size,
                                         .inspection.sums = sums});
}

static struct block_range first_doubt(void)
{
    struct block_range doubt = {0};
    SUCCEEDS(submit((struct block_request){
        .op = BLOCK_DOUBT, .offset = 0, .length = layer->size, .inspection.doubt = &doubt}));
    return doubt;
}

static void open_layer(void)
{
    disks[1].size = data.block.size - FIRST_DISK;
    struct integrity_options options = {.data = &data.block,
                                        .table = &table.block,
                                        .table_name = "table",
                                        .disks = disks,
                                        .disk_count = 2};
    SUCCEEDS(integrity_open(&options, &layer, &err));
}

static void begin(uint64_t size, bool blank)
{
    volatile_block_init(&data, &power, size, CAPACITY);
    volatile_block_init(&table, &power, integrity_table_size(CAPACITY), MIB);
    memset(model, 0, sizeof model);
    memset(health, 0, sizeof health);
    for (int i = 0; !blank && i < 6; i++)
        random_fill(model + random_below(size - 50000), 50000);
    memcpy(data.bytes, model, size);
    SUCCEEDS(block_flush(&data.block, &err));
    SUCCEEDS(integrity_format(&table.block, size, blank, &err));
    open_layer();
}

static void end(void)
{
    block_close(layer);
    block_close(&data.block);
    block_close(&table.block);
}

static void cut_power(void)
{
    block_close(layer);
    volatile_block_drop_cache(&data);
    volatile_block_drop_cache(&table);
    power.is_off = false;
    power.fuse = -1;
    memcpy(model, data.bytes, CAPACITY);
    open_layer();
}

static void check_block(uint64_t block)
{
    int rc = read_block(block);
    CHECK(rc == 0 || rc == EBADMSG);
    CHECK(health[block] == EITHER || health[block] == (rc ? BROKEN : SOUND));
    CHECK(rc || !memcmp(buffer, model + block * SUM_BLOCK, size_of(block)));
    health[block] = rc ? BROKEN : SOUND;
}

static void check_sums(bool verify, bool adopt)
{
    SUCCEEDS(get_sums(verify, adopt));
    for (uint64_t block = 0; block < block_count(); block++) {
        CHECK((sums[block].state == SUM_UNREADABLE) == (health[block] == BROKEN));
        CHECK(health[block] == BROKEN ||
              sums[block].value == sum_of(model + block * SUM_BLOCK, size_of(block)));
    }
    CHECK(!adopt || !first_doubt().length);
}

static void check_extent(void)
{
    struct block_extent extent = {0};
    uint64_t offset = random_below(layer->size);
    SUCCEEDS(submit((struct block_request){.op = BLOCK_EXTENT,
                                           .offset = offset,
                                           .length = layer->size - offset,
                                           .inspection.extent = &extent}));
    CHECK(extent.length && extent.length <= layer->size - offset);
    for (uint64_t at = offset; extent.hole && at < offset + extent.length; at += SUM_BLOCK)
        CHECK(health[at / SUM_BLOCK] == SOUND);
    CHECK(!extent.hole || is_all_zero(model + offset, extent.length));
}

static void change(enum block_op op)
{
    static const uint64_t LENGTHS[] = {100, 9000, 9000, 300000, CAPACITY};
    uint64_t offset = random_below(layer->size);
    uint64_t length = 1 + random_below(LENGTHS[random_below(op == BLOCK_TRIM ? 5 : 4)]);
    if (op == BLOCK_SPOIL || random_below(2)) {
        offset = round_down(offset, SUM_BLOCK);
        length = divide_up(length, SUM_BLOCK) * SUM_BLOCK;
    }
    length = min_u64(length, layer->size - offset);
    uint64_t first = offset / SUM_BLOCK, last = (offset + length - 1) / SUM_BLOCK;
    bool refused = (offset % SUM_BLOCK && health[first] == BROKEN) ||
                   (offset + length < last * SUM_BLOCK + size_of(last) && health[last] == BROKEN);
    memset(buffer, 0, length);
    if (op == BLOCK_WRITE && random_below(8))
        random_fill(buffer, length);
    int rc = submit((struct block_request){
        .op = op, .fua = !random_below(8), .offset = offset, .length = length, .data = buffer});
    CHECK(rc == (refused ? EBADMSG : 0));
    memcpy(model + offset, refused ? data.bytes + offset : buffer, length);
    for (uint64_t block = first; block <= last; block++) {
        enum health after = op == BLOCK_SPOIL ? BROKEN : SOUND;
        bool partial =
            block * SUM_BLOCK < offset || block * SUM_BLOCK + size_of(block) > offset + length;
        if (after == health[block] || partial)
            continue;
        health[block] = power.is_off || refused ? EITHER : after;
        if (refused && !power.is_off)
            check_block(block);
    }
}

static void rot(void)
{
    uint64_t block = random_below(block_count());
    if (health[block] != SOUND)
        return;
    struct block_request ask = {.op = BLOCK_SUMS,
                                .inspection.adopt = true,
                                .offset = block * SUM_BLOCK,
                                .length = size_of(block),
                                .inspection.sums = sums};
    SUCCEEDS(submit(ask));
    SUCCEEDS(request(BLOCK_FLUSH, 0, 0, NULL));
    uint64_t at = ask.offset + random_below(ask.length);
    data.durable[at] = data.bytes[at] ^= 1;
    health[block] = BROKEN;
    check_block(block);
}

static void step(void)
{
    unsigned choice = random_below(20);
    if (choice < 7)
        change(BLOCK_WRITE);
    else if (choice < 10)
        change(choice == 7 ? BLOCK_ZERO : BLOCK_TRIM);
    else if (choice == 10)
        change(BLOCK_SPOIL);
    else if (choice < 13)
        SUCCEEDS(request(BLOCK_FLUSH, 0, 0, NULL));
    else if (choice < 16)
        SUCCEEDS(unsettled_sweep((struct integrity *)layer, &err));
    else if (choice < 18)
        check_extent();
    else if (choice == 18 && !random_below(3))
        check_sums(random_below(2), random_below(2));
    else
        check_block(random_below(block_count()));
}

static void restart_and_grow(void)
{
    SUCCEEDS(integrity_settle(layer, &err));
    block_close(layer);
    if (!power.is_off) {
        uint64_t size = data.block.size;
        data.block.size += random_below(min_u64(MIB, CAPACITY - size) + 1);
        random_fill(model + size, min_u64(data.block.size - size, random_below(9000)));
        memcpy(data.bytes + size, model + size, data.block.size - size);
        memcpy(data.durable + size, model + size, data.block.size - size);
    }
    open_layer();
}

static void survive_power_cuts(bool blank)
{
    for (unsigned seed = 1; seed <= (getenv("JBOD_LONG") ? 150 : 3); seed++) {
        random_state = power.seed = seed;
        begin(CAPACITY / 2 + random_below(SUM_BLOCK), blank);
        for (int cut = 0; cut < 12; cut++) {
            rot();
            power.odds = random_below(5);
            power.fuse = random_below(80);
            while (!power.is_off)
                (random_below(30) ? step : restart_and_grow)();
            cut_power();
            bool all = random_below(2); /* Reading ends suspicion, which should also last. */
            for (uint64_t block = 0; block < block_count(); block++)
                if (all || health[block] == EITHER)
                    check_block(block);
        }
        check_sums(true, true);
        end();
    }
}

Test(integrity, power_cuts_neither_raise_alarms_nor_end_them)
{
    survive_power_cuts(true);
}

Test(integrity, power_cuts_during_an_upgrade_lose_nothing)
{
    survive_power_cuts(false);
}

Test(integrity, a_disk_that_is_blank_after_a_kill_is_never_data)
{
    for (unsigned seed = 1; seed <= 10; seed++) {
        random_state = seed;
        begin(2 * MIB, true);
        for (int i = 0; i < 30; i++)
            change(i % 3 == 2 ? BLOCK_TRIM : BLOCK_WRITE);
        SUCCEEDS(request(BLOCK_FLUSH, 0, 0, NULL));
        block_close(layer);
        memset(data.bytes, 0, CAPACITY);
        open_layer();
        random_fill(model, SUM_BLOCK);
        SUCCEEDS(request(BLOCK_WRITE, 0, SUM_BLOCK, model));
        SUCCEEDS(request(BLOCK_FLUSH, 0, 0, NULL));
        block_close(layer); /* A second kill, before the damage is listed. */
        open_layer();
        for (uint64_t block = 0; block < block_count(); block++)
            CHECK(read_block(block) || !memcmp(buffer, model + block * SUM_BLOCK, SUM_BLOCK));
        end();
    }
}

Test(integrity, doubt_lasts_until_adoption_and_rot_is_caught_meanwhile)
{
    begin(MIB, true);
    random_fill(model, 3 * (size_t)SUM_BLOCK);
    SUCCEEDS(request(BLOCK_WRITE, SUM_BLOCK, 3 * (size_t)SUM_BLOCK, model));
    SUCCEEDS(block_flush(&data.block, &err)); /* The sums stay behind. */
    cut_power();
    check_sums(false, false);
    CHECK(sums[0].state == SUM_RECORDED && sums[1].state == SUM_COMPUTED);
    SUCCEEDS(request(BLOCK_WRITE, SUM_BLOCK, SUM_BLOCK, model + SUM_BLOCK));
    SUCCEEDS(request(BLOCK_WRITE, 2 * (size_t)SUM_BLOCK, 1, model + 2 * (size_t)SUM_BLOCK));
    SUCCEEDS(integrity_settle(layer, &err));
    cut_power();
    struct block_range doubt = {0};
    SUCCEEDS(submit((struct block_request){.op = BLOCK_DOUBT,
                                           .offset = 0,
                                           .length = 8 * (size_t)SUM_BLOCK,
                                           .inspection.doubt = &doubt}));
    CHECK(doubt.offset == 2 * (size_t)SUM_BLOCK && doubt.length == 2 * (size_t)SUM_BLOCK);
    data.bytes[3 * (size_t)SUM_BLOCK] ^= 1;
    health[3] = BROKEN;
    check_sums(false, true);
    CHECK(sums[3].value == 0);
    end();
}

Test(integrity, damage_to_the_table_gives_no_wrong_data)
{
    for (unsigned seed = 1; seed <= 30; seed++) {
        random_state = seed;
        begin(MIB, seed % 2);
        for (int i = 0; i < 10; i++)
            change(i % 4 == 3 ? BLOCK_SPOIL : BLOCK_WRITE);
        SUCCEEDS(integrity_settle(layer, &err));
        block_close(layer);
        uint8_t *pages = table.bytes + PAGES_START;
        uint8_t *page = pages + (size_t)random_below(4) * PAGE_BYTES;
        if (seed % 3 == 0)
            memset(page, 0, PAGE_BYTES);
        else if (seed % 3 == 1)
            memmove(page, pages + 4 * (size_t)PAGE_BYTES, PAGE_BYTES);
        else
            page[random_below(PAGE_BYTES)] ^= 1;
        open_layer();
        unsigned failures = 0;
        for (uint64_t block = 0; block < block_count(); block++) {
            int rc = read_block(block);
            failures += rc && health[block] == SOUND;
            CHECK(rc || (health[block] == SOUND &&
                         !memcmp(buffer, model + block * SUM_BLOCK, SUM_BLOCK)));
        }
        CHECK(failures <= (seed % 6 == 5 ? 1 : PAGE_BLOCKS));
        end();
    }
}

Test(integrity, a_bad_sector_is_one_block_and_a_dead_disk_is_a_failure)
{
    begin(MIB, true);
    random_fill(model, MIB);
    SUCCEEDS(request(BLOCK_WRITE, 0, MIB, model));
    data.bad_sector = 1;
    health[0] = BROKEN;
    check_sums(true, false);
    CHECK(sums[0].value == sum_of(model, SUM_BLOCK));
    data.is_dead = true;
    CHECK(get_sums(true, false) == EIO);
    SUCCEEDS(get_sums(false, false)); /* It reads nothing. */
    end();
}

Test(integrity, a_trim_gives_sums_to_data_that_had_none)
{
    begin(CAPACITY, false);
    memset(data.bytes, 1, CAPACITY);
    SUCCEEDS(request(BLOCK_TRIM, 0, CAPACITY, NULL));
    memset(model, 0, CAPACITY);
    data.bytes[0] = data.bytes[CAPACITY / 2] = data.bytes[CAPACITY - 1] = 1;
    health[0] = health[BLOCKS / 2] = health[BLOCKS - 1] = BROKEN;
    check_sums(true, false);
    end();
}

Test(integrity, growing_keeps_what_was_unsettled)
{
    static const uint64_t BEFORE = 5 * GIB, AFTER = 900 * GIB;
    uint64_t block = BEFORE / SUM_BLOCK - 1;
    struct summary summary = {.size = BEFORE};
    region_add(&summary.unsettled, block / region_blocks_for(BEFORE));
    summary_grow(&summary, AFTER);
    for (uint64_t region = 0; region < REGIONS; region++)
        CHECK(region_is_in(&summary.unsettled, region) ==
              (region == block / region_blocks_for(AFTER)));
}

static int write_block(uint64_t block)
{
    random_fill(model + block * SUM_BLOCK, SUM_BLOCK);
    return request(BLOCK_WRITE, block * SUM_BLOCK, SUM_BLOCK, model + block * SUM_BLOCK);
}

static void begin_full(void)
{
    begin(CAPACITY, true);
    random_fill(model, CAPACITY);
    SUCCEEDS(request(BLOCK_WRITE, 0, CAPACITY, model));
    SUCCEEDS(integrity_settle(layer, &err));
}

static void check_one_sync_for_each_flush(uint64_t (*block_for)(unsigned turn))
{
    for (unsigned turn = 0; turn < 300; turn++) {
        if (turn == 200)
            power.syncs = 0;
        SUCCEEDS(write_block(block_for(turn)));
        SUCCEEDS(request(BLOCK_FLUSH, 0, 0, NULL));
    }
    CHECK(power.syncs == 100);
    end();
}

static uint64_t each_block_once(unsigned turn)
{
    return (uint64_t)turn * 727 % BLOCKS;
}

static uint64_t any_in_first_half(unsigned turn)
{
    (void)turn;
    return random_below(BLOCKS / 2);
}

Test(integrity, a_flush_after_each_first_write_costs_one_sync)
{
    begin(CAPACITY, true);
    check_one_sync_for_each_flush(each_block_once);
}

Test(integrity, a_flush_after_each_overwrite_costs_one_sync)
{
    begin_full();
    check_one_sync_for_each_flush(any_in_first_half);
}

/* Damages every block, and counts those that are served all the same. */
static unsigned count_excused(void)
{
    unsigned excused = 0;
    for (uint64_t block = 0; block < BLOCKS; block++) {
        data.bytes[block * SUM_BLOCK] ^= 1;
        excused += !read_block(block);
    }
    return excused;
}

Test(integrity, overwrites_everywhere_leave_part_of_the_data_verified_after_a_crash)
{
    for (unsigned writes = 1; writes < 3000; writes *= 3) {
        begin_full();
        for (unsigned i = 0; i < writes; i++)
            SUCCEEDS(write_block(random_below(BLOCKS)));
        cut_power();
        unsigned excused = count_excused();
        CHECK(excused >= 1 && excused <= BLOCKS * 3 / 4 + OVERWRITE_RANGES);
        end();
    }
}

Test(integrity, a_second_crash_neither_widens_nor_ends_the_suspicion)
{
    begin_full();
    SUCCEEDS(write_block(5));
    cut_power();
    SUCCEEDS(request(BLOCK_FLUSH, 0, 0, NULL));
    for (int i = 0; i < 10; i++) /* They drop the overwrite range. */
        SUCCEEDS(unsettled_sweep((struct integrity *)layer, &err));
    SUCCEEDS(write_block(100));
    cut_power();
    CHECK(count_excused() == 2);
    end();
}

Test(integrity, first_writes_stop_being_suspect_while_their_region_stays_busy)
{
    begin(CAPACITY, true);
    for (uint64_t block = 0; block < PAGE_BLOCKS; block++)
        SUCCEEDS(write_block(block));
    for (int i = 0; i < 10; i++) {
        SUCCEEDS(write_block(100));
        SUCCEEDS(request(BLOCK_FLUSH, 0, 0, NULL));
        SUCCEEDS(unsettled_sweep((struct integrity *)layer, &err));
    }
    SUCCEEDS(block_flush(&table.block, &err));
    cut_power();
    data.bytes[0] ^= 1;
    CHECK(read_block(0) == EBADMSG);
    end();
}

Test(integrity, a_crash_of_a_release_that_listed_no_overwrites_excuses_whole_regions)
{
    begin_full();
    block_close(layer);
    struct summary summary;
    SUCCEEDS(summary_decode(table.bytes, &summary, &err));
    summary.lists_overwrites = false;
    summary.fresh_since = 0;
    summary.sequence++;
    region_add(&summary.unsettled, 1);
    summary_encode(&summary, table.bytes + summary.sequence % 2 * SUMMARY_SIZE);
    open_layer();
    CHECK(count_excused() == region_blocks_for(CAPACITY));
    end();
}

Test(integrity, many_failed_overwrites_stop_no_later_one_and_raise_no_alarm)
{
    begin_full();
    for (uint64_t block = 0; block < BLOCKS; block += 10) {
        /* The table cannot take the block's sum. */
        table.writable_end = PAGES_START;
        CHECK(write_block(block) == EIO);
        table.writable_end = UINT64_MAX;
        SUCCEEDS(write_block(block + 5));
    }
    SUCCEEDS(integrity_settle(layer, &err));
    cut_power();
    check_sums(true, false);
    end();
}

Test(integrity, a_cure_that_is_not_durable_is_not_acknowledged_on_a_second_try)
{
    begin_full();
    data.bytes[0] ^= 1;
    CHECK(read_block(0) == EBADMSG);
    table.fails_flushes = true;
    CHECK(write_block(0) == EIO);
    CHECK(write_block(0) == EIO);
    end();
}

Test(integrity, a_write_that_a_failed_sync_dropped_is_no_damage_after_a_restart)
{
    begin_full();
    SUCCEEDS(write_block(0));
    volatile_block_drop_cache(&data);
    data.fails_flushes = true;
    CHECK(read_block(0) == EBADMSG);
    data.fails_flushes = false;
    SUCCEEDS(block_flush(&table.block, &err));
    cut_power();
    check_block(0);
    end();
}

Test(integrity, an_unknown_operation_is_an_error_and_changes_nothing)
{
    begin(MIB, true);
    random_fill(model, MIB);
    SUCCEEDS(request(BLOCK_WRITE, 0, MIB, model));
    SUCCEEDS(integrity_settle(layer, &err));
    power.syncs = 0;
    CHECK(request(BLOCK_CHECKSUM, 0, MIB, NULL) == ENOTSUP);
    CHECK(request((enum block_op)99, 0, MIB, NULL) == ENOTSUP);
    CHECK(power.syncs == 0 && !memcmp(data.bytes, model, MIB));
    check_sums(true, false);
    end();
}

Test(integrity, a_question_about_allocation_is_the_disks_to_answer)
{
    begin(MIB, true);
    random_fill(model, SUM_BLOCK);
    SUCCEEDS(request(BLOCK_WRITE, 0, SUM_BLOCK, model));
    memset(data.bytes, 0, SUM_BLOCK); /* A hole where the sums say that there is data. */
    struct block_extent extent = {0};
    struct block_request ask = {.op = BLOCK_EXTENT, .length = MIB, .inspection.extent = &extent};
    SUCCEEDS(submit(ask));
    CHECK(!extent.hole && extent.length == SUM_BLOCK);
    CHECK(block_has(layer, BLOCK_TELLS_ALLOCATION));
    ask.inspection.by_allocation = true;
    SUCCEEDS(submit(ask));
    CHECK(extent.hole && extent.length == MIB);
    end();
}
