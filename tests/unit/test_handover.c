/* A handover file of an earlier release must open, with every field where it was.
 *
 * tests/formats/handover-v1.gz was left by release 42859ee, and must never be regenerated. Its
 * nbdkit served a mirror of a jbod_server and a vendor server, with a spare, in write-back mode. It
 * wrote 4 KiB of 'x' at offset 0, flushed, zeroed a range, dirtied three lines and was killed. */
#include "writer/handover.h"

#include "support.h"

#include <spawn.h>
#include <stdio.h>
#include <sys/wait.h>
#include <unistd.h>

#ifndef FORMATS_DIR
#define FORMATS_DIR "tests/formats"
#endif

SUITE(handover);

static struct handover *open_sample(void)
{
    char path[] = "/tmp/jbod-handover-XXXXXX";
    char *command[] = {"gzip", "-dc", FORMATS_DIR "/handover-v1.gz", NULL};
    int fd = mkstemp(path), status;
    pid_t child;
    posix_spawn_file_actions_t actions;
    CHECK(fd >= 0);
    SUCCEEDS(posix_spawn_file_actions_init(&actions));
    SUCCEEDS(posix_spawn_file_actions_adddup2(&actions, fd, STDOUT_FILENO));
    SUCCEEDS(posix_spawnp(&child, command[0], &actions, NULL, command, environ));
    posix_spawn_file_actions_destroy(&actions);
    CHECK(waitpid(child, &status, 0) == child && status == 0);
    close(fd);
    struct handover *handover = NULL;
    int rc = handover_map(path, &handover, &err);
    unlink(path);
    SUCCEEDS(rc);
    return handover;
}

/* The sample is in the byte order of the machine that wrote it. */
#if __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__

Test(handover, version_1_keeps_the_state_of_the_export)
{
    struct handover *handover = open_sample();
    CHECK(handover->has_served && !handover->deposed && !handover->has_lost_writes);
    CHECK(handover->dirty_lines == 3);
    SAME_TEXT(id_format(&handover->array).text, "845b1b5aa20322e8c76d0bf2c0d39c86");
    for (size_t i = 0; i < HANDOVER_SLOTS; i++)
        CHECK(handover->slots[i].used == (i < 3) && handover->slots[i].spare == (i == 2));
    bool is_resuming;
    CHECK(handover_inherit(handover, &is_resuming, &err) == ENOTRECOVERABLE && is_resuming);
    CHECK(strstr(err.text, "write-back data was lost"));
}

Test(handover, version_1_keeps_the_continuity_of_a_server)
{
    const struct handover_slot *slot = &open_sample()->slots[0];
    const struct continuity *known = &slot->continuity;
    SAME_TEXT(slot->address.host, "127.0.0.1");
    SAME_TEXT(slot->address.text, "127.0.0.1:4001");
    CHECK(slot->address.port == 4001);
    SAME_TEXT(id_format(&known->identity).text, "eb2e72fab30b2a4f57d34267a9c6f450");
    SAME_TEXT(id_format(&known->first_writer).text, "a8b027d940d2ae350000000000000000");
    SAME_TEXT(id_format(&known->boot).text, "eba548762ad9fa136bbf7e7943357e01");
    SAME_TEXT(id_format(&known->host_boot).text, "a53a7df003819845c6ef121f58e0a645");
    CHECK(known->size == 2 * MIB && known->name == UINT64_C(4040770499341648359));
    CHECK(known->count == 0 && known->claimed_count == 0 && known->recorded_count == 0);
    CHECK(known->has_begun && !known->is_classic && known->has_written);
    CHECK(known->has_unflushed && !known->has_unreported_loss && !known->may_lack_writes);
}

Test(handover, version_1_keeps_the_signatures_of_a_vendor_server)
{
    enum { FIRST_DATA_BLOCK = 64 };
    const struct handover_slot *slot = &open_sample()->slots[1];
    const struct known_signatures *known = &slot->known_signatures;
    SAME_TEXT(slot->address.text, "127.0.0.1:4002");
    CHECK(slot->continuity.is_classic && slot->continuity.size == MIB);
    uint8_t block[CLASSIC_BLOCK_SIZE];
    struct signature written;
    memset(block, 'x', sizeof block);
    SUCCEEDS(signature_of(block, &written, &err));
    SAME_BYTES(&known->confirmed[FIRST_DATA_BLOCK], &written, sizeof written);
    SAME_BYTES(known->sent, known->confirmed, sizeof known->sent);
    CHECK(is_all_zero(known->undefined, sizeof known->undefined));
}

Test(handover, version_1_keeps_a_spare)
{
    const struct handover_slot *slot = &open_sample()->slots[2];
    SAME_TEXT(slot->address.text, "127.0.0.1:4003");
    CHECK(slot->continuity.has_begun && !slot->continuity.has_written);
    CHECK(slot->continuity.may_lack_writes);
}

#endif
