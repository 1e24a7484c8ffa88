/* The commands that move a volume's data into its pool or out of it. */

#include "backup/backup.h"
#include "backup/schedule.h"
#include "cli/cli.h"
#include "jbodctl/pool_command.h"
#include "volume/snapshots.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

static const char *image_at(const struct invocation *invocation, size_t index)
{
    if (!*invocation->words[index])
        die(EXIT_USAGE, "the image's name is empty; give a file, a device, - or an NBD URI");
    return invocation->words[index];
}

int command_volume_import(const struct invocation *invocation)
{
    struct import_order order = {image_at(invocation, 0), name_at(invocation, 1),
                                 (uint32_t)invocation->copies, invocation->limit, invocation->raw};
    struct error err;
    struct census *census = open_pool_for_change(invocation);
    return finish(census, volume_import(census, &order, &err), &err);
}

/* Gives the bare name of --since, or NULL. It may be typed as SNAP, @SNAP or NAME@SNAP. */
static const char *older_snapshot(const struct invocation *invocation, const char *volume)
{
    const char *since = invocation->since;
    struct error err;
    if (!since)
        return NULL;
    const char *at = strchr(since, '@');
    size_t length = at ? (size_t)(at - since) : 0;
    if (length && (length != strlen(volume) || strncmp(since, volume, length) != 0))
        die(EXIT_USAGE, "--since takes a snapshot of %s, which '%.140s' is not", volume, since);
    since = at ? at + 1 : since;
    if (snapshot_name_check(since, &err))
        die(EXIT_USAGE, "--since: %s", err.text);
    return since;
}

/* It has other names, such as /dev/stdout. */
static bool is_standard_output(const char *target)
{
    struct stat named, output;
    return strcmp(target, "-") == 0 ||
           (stat(target, &named) == 0 && fstat(STDOUT_FILENO, &output) == 0 &&
            named.st_dev == output.st_dev && named.st_ino == output.st_ino);
}

int command_volume_export(const struct invocation *invocation)
{
    struct export_order order = {volume_or_snapshot_at(invocation, 0), image_at(invocation, 1),
                                 .limit = invocation->limit, .force = invocation->force,
                                 .verify = invocation->verify};
    struct error err;
    order.since = older_snapshot(invocation, order.name.volume);
    struct census *census = open_pool_for_change(invocation);
    if (is_standard_output(order.target))
        send_notes_to_stderr(census);
    return finish(census, volume_export(census, &order, &err), &err);
}

/* A volume may have millions of changes, so each is printed as it comes. */
static void print_change_as_json(void *context, const struct run *run)
{
    uint64_t *count = context;
    printf("%c\n  {\"offset\": %" PRIu64 ", \"length\": %" PRIu64 ", \"zero\": %s}",
           (*count)++ ? ',' : '[', run->offset, run->length, run->is_zero ? "true" : "false");
}

static void print_change(void *context, const struct run *run)
{
    uint64_t *count = context;
    if (!(*count)++)
        printf("%-16s %-16s %s\n", "OFFSET", "LENGTH", "CONTENT");
    printf("%-16" PRIu64 " %-16" PRIu64 " %s\n", run->offset, run->length,
           run->is_zero ? "zero" : "data");
}

int command_volume_changes(const struct invocation *invocation)
{
    struct snapshot_name name = snapshot_at(invocation, 0);
    const char *since = older_snapshot(invocation, name.volume);
    uint64_t count = 0;
    struct error err;
    struct census *census = open_pool(invocation, EXIT_FAILURE);
    send_notes_to_stderr(census);
    int rc = volume_list_changes(
        census, &name, since, invocation->json ? print_change_as_json : print_change, &count, &err);
    if (!rc && invocation->json) /* After a failure, no parser is to take the list for whole. */
        puts(count ? "\n]" : "[]");
    return finish(census, rc, &err);
}

static void require_other_pool(const struct invocation *invocation)
{
    if (!invocation->to.count)
        die(EXIT_USAGE, "name the other pool's servers with --to A,B,C");
}

static struct target other_target(const struct invocation *invocation, const struct census *census)
{
    struct target target = census->target;
    if (invocation->has_to_psk)
        target.psk = invocation->to_psk;
    return target;
}

int command_volume_copy(const struct invocation *invocation)
{
    struct copy_order order = {snapshot_at(invocation, 0), invocation->as,
                               (uint32_t)invocation->copies, invocation->limit, invocation->force};
    struct error err;
    require_other_pool(invocation);
    struct census *from = open_pool_for_change(invocation), *to;
    struct target target = other_target(invocation, from);
    if (census_open(&target, &invocation->to, &from->observer, &to, &err))
        return finish(from, FAIL_WITHIN(&err, "the other pool"), &err);
    int rc = volume_copy(from, to, &order, &err);
    census_close(to);
    return finish(from, rc, &err);
}

int command_volume_backup(const struct invocation *invocation)
{
    struct backup_order order = {
        .copy = {volume_or_snapshot_at(invocation, 0), invocation->as, (uint32_t)invocation->copies,
                 .limit = invocation->limit},
        .prefix = invocation->prefix ? invocation->prefix : "nightly",
        .keep = (uint32_t)invocation->keep,
        .to_keep = (uint32_t)(invocation->to_keep ? invocation->to_keep : invocation->keep),
        .no_freeze = invocation->no_freeze,
        .servers = &invocation->to,
    };
    struct error err;
    if (*order.copy.name.snapshot)
        die(EXIT_USAGE, "volume backup takes a new snapshot; 'volume copy' sends one that exists");
    if (order.keep > MAX_KEPT_BACKUPS)
        die(EXIT_USAGE, "a backup can --keep at most %d, to leave places for the next",
            MAX_KEPT_BACKUPS);
    require_other_pool(invocation);
    struct census *census = open_pool_for_change(invocation);
    order.target = other_target(invocation, census);
    return finish(census, volume_back_up(census, &order, &err), &err);
}
