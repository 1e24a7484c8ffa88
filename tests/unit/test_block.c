/* What block.h promises for every layer: safe defaults, and no guessing at an operation. */
#include "array/view.h"
#include "block/spread.h"
#include "cache/cache.h"
#include "mirror/mirror.h"
#include "ram_block.h"
#include "remote/internal.h"
#include "sample_label.h"
#include "snapshot/snapshots.h"
#include "support.h"

SUITE(block);

#define UNKNOWN_OP ((enum block_op)(RAM_BLOCK_OPS - 1))

static struct block *cache_over(struct block *below)
{
    struct cache_options options = {.capacity = 8, .line_size = 256, .policy = CACHE_LRU};
    struct block *cache;
    SUCCEEDS(cache_open(below, &options, &cache, &err));
    return cache;
}

static void leave_out_trust(struct ram_block *ram)
{
    static struct block_ops ops;
    ops = (struct block_ops){.submit = ram->block.ops->submit,
                             .traits = ram->block.ops->traits,
                             .close = ram->block.ops->close};
    ram->block.ops = &ops;
}

static bool is_refused(struct block *block, enum block_op op)
{
    uint8_t data[SUM_BLOCK];
    struct id checksum;
    struct block_request request = {
        .op = op, .length = sizeof data, .data = data, .inspection.checksum = &checksum};
    return block_submit(block, &request, &err) == ENOTSUP;
}

Test(block, one_that_states_no_trust_period_is_never_served_from_a_cache)
{
    struct ram_block *ram = ram_block_new(SUM_BLOCK);
    leave_out_trust(ram);
    struct block *cache = cache_over(&ram->block);
    uint8_t byte;
    SUCCEEDS(block_do(cache, BLOCK_READ, 0, 1, &byte, &err));
    ram->bytes[0] = 7; /* Another client's write. */
    SUCCEEDS(block_do(cache, BLOCK_READ, 0, 1, &byte, &err));
    CHECK(byte == 7);
    block_close(cache);
    block_close(&ram->block);
}

Test(block, spread_is_trusted_as_long_as_its_least_trusted_part)
{
    struct ram_block *a = ram_block_new(SUM_BLOCK), *b = ram_block_new(SUM_BLOCK);
    struct block *parts[] = {&a->block, &b->block}, *spread;
    SUCCEEDS(spread_open(parts, 2, 0, NULL, &spread, &err));
    CHECK(block_trusted_until(spread) == INT64_MAX);
    leave_out_trust(b);
    CHECK(block_trusted_until(spread) == 0);
    block_close(spread);
    block_close(parts[0]);
    block_close(parts[1]);
}

Test(block, one_without_traits_or_close_has_no_traits_and_nothing_to_free)
{
    static const struct block_ops BARE = {0};
    struct block bare = {&BARE, SUM_BLOCK};
    CHECK(!block_has(&bare, BLOCK_LIVE) && !block_has(&bare, BLOCK_WRITABLE));
    block_close(&bare);
}

Test(block, layers_over_one_without_traits_have_none)
{
    static const struct block_ops BARE = {0};
    struct block bare = {&BARE, SUM_BLOCK}, *parts[] = {&bare}, *snapshots;
    struct view *view;
    SUCCEEDS(
        view_open(parts, (uint64_t[]){SUM_BLOCK}, 1, 0, &(struct growth){0}, NULL, &view, &err));
    SUCCEEDS(snapshots_open(&bare, &(struct snapshot_options){0}, &snapshots, &err));
    CHECK(block_traits(view->whole) == 0 && block_traits(snapshots) == 0);
    block_close(snapshots);
    view_close(view);
}

Test(block, cache_refuses_what_it_does_not_know)
{
    struct ram_block *ram = ram_block_new(SUM_BLOCK);
    struct block *cache = cache_over(&ram->block);
    CHECK(is_refused(cache, UNKNOWN_OP) && is_refused(cache, BLOCK_SPOIL));
    block_close(cache);
    block_close(&ram->block);
}

Test(block, spread_refuses_what_it_does_not_know)
{
    struct ram_block *a = ram_block_new(SUM_BLOCK / 2), *b = ram_block_new(SUM_BLOCK / 2);
    struct block *parts[] = {&a->block, &b->block}, *spread;
    SUCCEEDS(spread_open(parts, 2, 0, NULL, &spread, &err));
    CHECK(is_refused(spread, UNKNOWN_OP) && is_refused(spread, BLOCK_CHECKSUM));
    block_close(spread);
    block_close(parts[0]);
    block_close(parts[1]);
}

Test(block, mirror_refuses_what_it_does_not_know)
{
    static const enum block_op OPS[] = {UNKNOWN_OP, BLOCK_CHECKSUM, BLOCK_SUMS, BLOCK_SPOIL,
                                        BLOCK_DOUBT};
    struct writer writer = {.name = 1};
    struct mirror *mirror;
    SUCCEEDS(
        mirror_open(&SAMPLE_LABEL, &(struct mirror_options){.writer = &writer}, &mirror, &err));
    for (size_t i = 0; i < COUNT_OF(OPS); i++)
        CHECK(is_refused(mirror_block(mirror), OPS[i]));
    block_close(mirror_block(mirror));
}

Test(block, remote_refuses_what_it_does_not_know)
{
    static const struct block_ops OPS = {.submit = remote_submit};
    struct writer writer = {.name = 1};
    struct remote remote = {.block = {&OPS, SUM_BLOCK},
                            .options.writer = &writer,
                            .lock = PTHREAD_MUTEX_INITIALIZER,
                            .state = REMOTE_REFUSED};
    CHECK(is_refused(&remote.block, UNKNOWN_OP) && !is_refused(&remote.block, BLOCK_READ));
}
