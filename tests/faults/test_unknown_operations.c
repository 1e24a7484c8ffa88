/* An operation that a disk or a link does not know is an error, and changes nothing. */
#include "../unit/raw_client.h"
#include "../unit/support.h"
#include "link/extension.h"
#include "link/open.h"
#include "store/file_disk.h"
#include "store/nbd_channel.h"
#include "store/nbd_disk.h"
#include "store/row.h"

#include <signal.h>
#include <spawn.h>
#include <stdio.h>
#include <sys/wait.h>
#include <unistd.h>

SUITE(unknown_operations);

enum { NO_SUCH_OPERATION = 99 };

static void check_refuses(struct block *block, enum block_op op)
{
    uint8_t written[SUM_BLOCK], found[SUM_BLOCK];
    struct block_sum answer;
    struct block_request request = {.op = op, .length = SUM_BLOCK, .inspection.sums = &answer};
    random_fill(written, sizeof written);
    SUCCEEDS(block_do(block, BLOCK_WRITE, 0, sizeof written, written, &err));
    CHECK(block_submit(block, &request, &err) == ENOTSUP);
    SUCCEEDS(block_do(block, BLOCK_READ, 0, sizeof found, found, &err));
    SAME_BYTES(written, found, sizeof found);
}

static void check_is_plain_disk(struct block *disk)
{
    static const unsigned OPS[] = {BLOCK_CHECKSUM, BLOCK_SUMS, BLOCK_SPOIL, BLOCK_DOUBT,
                                   NO_SUCH_OPERATION};
    for (size_t i = 0; i < COUNT_OF(OPS); i++)
        check_refuses(disk, (enum block_op)OPS[i]);
}

Test(unknown_operations, file_disk_and_row)
{
    struct block *disk, *row;
    struct workers *workers = workers_new();
    SUCCEEDS(file_disk_in_memory(MIB, &disk, &err));
    SUCCEEDS(row_open(&disk, 1, workers, &row, &err));
    check_is_plain_disk(disk);
    check_is_plain_disk(row);
    block_close(row);
    block_close(disk);
    workers_free(workers);
}

/* The filter takes away NBD's own zeroing, which has the disk write zeros instead. */
static void check_nbd_disk(char *filter)
{
    char folder[] = "/tmp/jbod-unit-XXXXXX", socket[64], uri[128];
    CHECK(mkdtemp(folder));
    snprintf(socket, sizeof socket, "%s/socket", folder);
    snprintf(uri, sizeof uri, "nbd+unix:///?socket=%s", socket);
    char *command[] = {"nbdkit", "--exit-with-parent", "-U", socket, filter, "memory", "1M", NULL};
    pid_t nbdkit;
    SUCCEEDS(posix_spawnp(&nbdkit, *command, NULL, NULL, command, environ));
    struct block *disk = NULL;
    for (int tries = 0; tries < 3000 && nbd_disk_open(uri, false, &disk, &err); tries++)
        sleep_ms(10);
    unlink(socket);
    rmdir(folder);
    CHECK(disk);
    check_is_plain_disk(disk);
    block_close(disk);
    kill(nbdkit, SIGKILL);
    waitpid(nbdkit, NULL, 0);
}

Test(unknown_operations, nbd_disk)
{
    check_nbd_disk("--filter=nofilter");
    check_nbd_disk("--filter=nozero");
}

Test(unknown_operations, nbd_channel)
{
    struct nbd_channel channel;
    SUCCEEDS(nbd_channel_init(&channel, "nowhere", &err));
    struct block_request request = {.op = BLOCK_SPOIL, .length = SUM_BLOCK};
    CHECK(nbd_channel_call(&channel, &request, &err) == ENOTSUP);
    nbd_channel_end(&channel);
}

Test(unknown_operations, link)
{
    static struct raw_client raw;
    struct link *link;
    raw_start(&raw, DEFAULT_DIALECT, false);
    SUCCEEDS(link_open(&raw.target, true, NULL, &link, &err));
    SUCCEEDS(extension_link_claim(link, &(struct id){{1}}, 0, &err));
    check_refuses(&link->block, (enum block_op)NO_SUCH_OPERATION);
    block_close(&link->block);
    raw_stop(&raw);
}
