/* Dialect detection: it finds any layout, and leaves the server as it was. */
#include "link/open.h"
#include "raw_client.h"
#include "support.h"

SUITE(detect);

enum { DISK = 5, BLOCK = 77, MARK = 0x5a };

static struct raw_client raw;

/* Leaves a mounted JBOD with permission, positioned on the one block that is marked. */
static void leave_a_mark(void)
{
    CHECK(raw_command(&raw, COMMAND_MOUNT, 0, 0));
    raw_command(&raw, COMMAND_WRITE_PERMISSION, 0, 0);
    CHECK(raw_command(&raw, COMMAND_SEEK_TO_DISK, DISK, 0));
    CHECK(raw_command(&raw, COMMAND_SEEK_TO_BLOCK, 0, BLOCK));
    raw.block[0] = MARK;
    CHECK(raw_command(&raw, COMMAND_WRITE_BLOCK, 0, 0));
    CHECK(raw_command(&raw, COMMAND_SEEK_TO_BLOCK, 0, BLOCK));
}

static void check_untouched(bool mounted)
{
    CHECK(raw_command(&raw, COMMAND_READ_BLOCK, 0, 0) == mounted);
    CHECK(!mounted || raw.block[0] == MARK);
    CHECK(raw_command(&raw, COMMAND_REVOKE_WRITE_PERMISSION, 0, 0) ==
          (mounted && raw.dialect.framing == FRAMING_INFO5));
}

/* `stated` is optional. */
static void check_detection(struct dialect actual, const struct dialect *stated, bool mounted)
{
    raw_start(&raw, actual, true);
    if (mounted)
        leave_a_mark();
    raw_disconnect(&raw);

    if (stated)
        SUCCEEDS(target_set_dialect(&raw.target, dialect_format(stated).text, &err));
    struct link *link;
    int rc = link_open(&raw.target, true, NULL, &link, &err);
    if (stated && !dialect_equal(stated, &actual)) {
        CHECK(rc == EINVAL && strstr(err.text, dialect_format(stated).text));
    } else {
        SUCCEEDS(rc);
        CHECK(!link->extension && dialect_equal(&link->info.dialect, &actual));
        block_close(&link->block);
    }

    server_drain(raw.server);
    raw_connect(&raw);
    check_untouched(mounted);
    raw_stop(&raw);
}

Test(detect, every_command_position_with_random_fields)
{
    for (unsigned trial = 0; trial < 8 * (OP_BITS - COMMAND_BITS + 1); trial++) {
        struct dialect dialect = {trial & 1 ? FRAMING_INFO5 : FRAMING_LEN8, trial / 8, 0, 0};
        while (!dialect_is_valid(&dialect)) {
            dialect.disk_shift = random_below(OP_BITS);
            dialect.block_shift = random_below(OP_BITS);
        }
        check_detection(dialect, trial & 2 ? &dialect : NULL, trial & 4);
    }
}

Test(detect, a_stated_dialect_is_verified_harmlessly)
{
    for (size_t actual = 0; actual < PUBLISHED_DIALECTS; actual++) {
        for (size_t i = 0; i < PUBLISHED_DIALECTS; i++) {
            struct dialect stated = dialect_named(DIALECT_NAMES[i]);
            check_detection(dialect_named(DIALECT_NAMES[actual]), &stated, false);
            check_detection(dialect_named(DIALECT_NAMES[actual]), &stated, true);
        }
    }
}
