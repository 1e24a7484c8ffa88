/* What a link learns from a server in this process, besides its data. */
#include "../unit/raw_client.h"
#include "../unit/support.h"
#include "link/extension.h"
#include "link/open.h"
#include "util/numbers.h"

SUITE(link);

static struct raw_client raw;

static struct link *open_link(bool extension)
{
    struct link *link;
    raw_start(&raw, DEFAULT_DIALECT, !extension);
    raw_disconnect(&raw);
    SUCCEEDS(link_open(&raw.target, true, NULL, &link, &err));
    if (extension)
        SUCCEEDS(extension_link_claim(link, &(struct id){{1}}, 0, &err));
    return link;
}

static void close_link(struct link *link)
{
    block_close(&link->block);
    SUCCEEDS(server_close(raw.server, &err));
}

Test(link, space_is_known_with_the_claim_and_follows_heartbeats)
{
    struct link *link = open_link(true);
    struct jbod_space space = link_space(link);
    CHECK(space.knows_used && !space.knows_free && space.used_bytes == 0);
    CHECK(block_has(&link->block, BLOCK_TELLS_ALLOCATION));
    SUCCEEDS(block_do(&link->block, BLOCK_ZERO, 0, 128 * KIB, NULL, &err));
    for (int beats = 0; beats < 100 && link_space(link).used_bytes < 128 * KIB; beats++)
        link_watch(link);
    CHECK(link_space(link).used_bytes >= 128 * KIB);
    close_link(link);
}

Test(link, the_note_comes_back)
{
    struct link *link = open_link(true);
    uint8_t written[EXT_NOTE_SIZE] = {1, [EXT_NOTE_SIZE - 1] = 2}, found[EXT_NOTE_SIZE];
    SUCCEEDS(extension_link_write_note(link, written, &err));
    SUCCEEDS(extension_link_read_note(link, found, &err));
    CHECK(memcmp(written, found, sizeof found) == 0);
    close_link(link);
}

Test(link, a_vendor_server_has_neither_space_nor_note)
{
    struct link *link = open_link(false);
    uint8_t note[EXT_NOTE_SIZE] = {0};
    struct error failure;
    CHECK(!link_space(link).knows_used && !link_space(link).knows_free);
    CHECK(!block_has(&link->block, BLOCK_TELLS_ALLOCATION));
    CHECK(extension_link_read_note(link, note, &failure) == ENOTSUP);
    CHECK(extension_link_write_note(link, note, &failure) == ENOTSUP);
    close_link(link);
}
