/* Takes and deletes snapshots. The volume's holder does the work, and puts the commands in order,
 * so these take no lock. */
#include "volume/internal.h"

#include "util/json.h"

#include <stdio.h>
#include <stdlib.h>
#include <time.h>

#define TIME_PATTERN "-00000000T000000Z"

enum { MAX_PREFIX = SNAPSHOT_NAME_SIZE - sizeof(TIME_PATTERN ".000") };

int snapshot_prefix_check(const char *prefix, struct error *err)
{
    if (strlen(prefix) <= MAX_PREFIX && !snapshot_name_check(prefix, err))
        return 0;
    return FAIL(err, EINVAL,
                "a prefix has 1 to %d letters, digits, dots, dashes and underscores, not '%.80s'",
                MAX_PREFIX, prefix);
}

bool snapshot_has_prefix(const char *name, const char *prefix)
{
    static const char DIGITS[] = "0123456789";
    if (strncmp(name, prefix, strlen(prefix)) != 0)
        return false;
    name += strlen(prefix);
    for (const char *wanted = TIME_PATTERN; *wanted; wanted++, name++)
        if (!*name || (*wanted == '0' ? !strchr(DIGITS, *name) : *name != *wanted))
            return false;
    return !*name || (*name == '.' && name[1] && !name[1 + strspn(name + 1, DIGITS)]);
}

/* The suffix goes on from the highest, since lower ones may just have been deleted. */
void snapshot_name_by_time(const struct manifest *manifest, const char *prefix,
                           char name[SNAPSHOT_NAME_SIZE])
{
    char stamp[sizeof TIME_PATTERN];
    struct tm now;
    unsigned long last = 0;
    strftime(stamp, sizeof stamp, "-%Y%m%dT%H%M%SZ", gmtime_r(&(time_t){time(NULL)}, &now));
    size_t length = (size_t)snprintf(name, SNAPSHOT_NAME_SIZE, "%.*s%s", MAX_PREFIX, prefix, stamp);
    EACH_SNAPSHOT (entry, manifest)
        if (strncmp(entry->name, name, length) == 0)
            last = max_u64(last,
                           entry->name[length] ? strtoul(entry->name + length + 1, NULL, 10) : 1);
    if (last)
        snprintf(name + length, SNAPSHOT_NAME_SIZE - length, ".%lu", (last + 1) % 1000);
}

static int check_may_take(const struct volume *volume, struct error *err)
{
    if (volume->right >= RIGHT_WRITE)
        return 0;
    return FAIL(err, EPERM,
                "taking a snapshot needs the right 'write' on %s, and this key has only '%s'",
                volume->name, right_name(volume->right));
}

int channel_take(struct channel *channel, struct snapshot_entry *snapshot, bool no_freeze,
                 struct error *err)
{
    struct control_request request = {CONTROL_TAKE, .snapshot = id_random(),
                                      .is_temporary = snapshot->is_temporary,
                                      .no_freeze = no_freeze};
    json_object *result;
    snprintf(request.name, sizeof request.name, "%s", snapshot->name);
    if (channel_ask(channel, &request, &result, err))
        return err->code;
    snapshot->id = json_id(result, "snapshot");
    snapshot->parent = json_id(result, "parent");
    snapshot->created = (int64_t)json_number(result, "created");
    snapshot->size = json_number(result, "size");
    if (!snapshot->is_temporary)
        log_line(channel->census->observer.note, "took snapshot %s@%s%s", channel->volume->name,
                 snapshot->name, json_flag(result, "frozen") ? ", with its filesystem frozen" : "");
    json_object_put(result);
    if (id_is_none(&snapshot->id) || !snapshot->size || snapshot->size > MAX_VOLUME_SIZE ||
        snapshot->size % SUM_BLOCK)
        return FAIL(err, EPROTO, "its holder describes an impossible snapshot");
    return 0;
}

static int drop(struct channel *channel, const struct snapshot_entry *snapshot, struct error *err)
{
    struct control_request request = {CONTROL_DROP, .snapshot = snapshot->id};
    if (volume_check_admin(channel->volume, err) || channel_ask(channel, &request, NULL, err))
        return FAIL_WITHIN(err, "cannot delete %s@%s", channel->volume->name, snapshot->name);
    log_line(channel->census->observer.note, "deleted snapshot %s@%s", channel->volume->name,
             snapshot->name);
    return 0;
}

/* Deletes the oldest with the prefix until `keep` are left. One that is being read stays for now,
 * and no newer one goes in its place. */
static int thin_out(struct channel *channel, struct manifest *manifest, const char *prefix,
                    size_t keep, struct error *err)
{
    size_t count = 0;
    int rc = 0;
    EACH_SNAPSHOT (entry, manifest)
        count += snapshot_has_prefix(entry->name, prefix);
    for (size_t i = 0; count > keep && i < manifest->count;) {
        struct snapshot_entry entry = manifest->entries[i];
        bool is_due = snapshot_has_prefix(entry.name, prefix);
        struct error failure;
        count -= is_due;
        if (is_due && !drop(channel, &entry, &failure)) {
            manifest_remove(manifest, entry.id);
            continue;
        }
        if (is_due && !rc)
            rc = FAIL(err, failure.code, "%s", failure.text);
        i++;
    }
    return rc;
}

/* Another command may take the same name in the same second. */
static int take_by_time(struct channel *channel, const struct snapshot_order *order,
                        struct manifest *manifest, struct snapshot_entry *snapshot,
                        struct error *err)
{
    enum { MAX_TRIES = 10 };
    struct error ignored;
    for (int tries = 1;; tries++) {
        snapshot_name_by_time(manifest, order->prefix, snapshot->name);
        int rc = channel_take(channel, snapshot, order->no_freeze, err);
        if (!rc || tries == MAX_TRIES || !strstr(err->text, "exists already") ||
            census_refresh(channel->census, channel->volume, &ignored) ||
            volume_load_manifest(channel->census, channel->volume, manifest, &ignored))
            return rc;
    }
}

static int take_and_thin_out(struct channel *channel, const struct snapshot_order *order,
                             struct snapshot_entry *snapshot, struct error *err)
{
    struct manifest manifest;
    struct error ignored; /* The take then says that there is no place. */
    if (check_may_take(channel->volume, err) ||
        (order->keep && volume_check_admin(channel->volume, err)))
        return err->code;
    memcpy(snapshot->name, order->name.snapshot, sizeof snapshot->name);
    if (!order->prefix)
        return channel_take(channel, snapshot, order->no_freeze, err);
    if (volume_load_manifest(channel->census, channel->volume, &manifest, err))
        return err->code;
    if (order->keep > 1 &&
        manifest.count >= MAX_VOLUME_SNAPSHOTS) /* Only then does an old one go first. */
        thin_out(channel, &manifest, order->prefix, order->keep - 1, &ignored);
    if (take_by_time(channel, order, &manifest, snapshot, err))
        return err->code;
    if (order->keep && thin_out(channel, &manifest, order->prefix, order->keep - 1, err))
        log_line(channel->census->observer.warn, "%s; the next run tries again", err->text);
    return 0;
}

int volume_snapshot(struct census *census, const struct snapshot_order *order,
                    struct snapshot_entry *taken, struct error *err)
{
    struct channel channel = {.census = census};
    struct snapshot_entry snapshot = {0};
    if ((order->prefix ? snapshot_prefix_check(order->prefix, err)
                       : snapshot_name_check(order->name.snapshot, err)) ||
        census_find(census, order->name.volume, &channel.volume, err))
        return err->code;
    int rc = take_and_thin_out(&channel, order, &snapshot, err);
    channel_close(&channel);
    if (taken)
        *taken = snapshot;
    return rc ? FAIL_WITHIN(err, "cannot take a snapshot of %s", order->name.volume) : 0;
}

int volume_delete_snapshot(struct census *census, const struct snapshot_name *name,
                           struct error *err)
{
    struct channel channel = {.census = census};
    struct snapshot_entry snapshot;
    if (snapshot_name_check(name->snapshot, err) ||
        volume_find_snapshot(census, name, &channel.volume, &snapshot, err))
        return err->code;
    int rc = drop(&channel, &snapshot, err);
    channel_close(&channel);
    return rc;
}

/* The reader's pins keep the layers once the name has gone. Should this process die in between, the
 * volume's next holder or edit deletes the name. */
int volume_read_present(struct census *census, struct volume *volume, int64_t reconnect_ms,
                        struct reader **reader, struct error *err)
{
    struct channel channel = {.census = census, .volume = volume};
    struct snapshot_entry snapshot = {.name = "export", .is_temporary = true};
    struct error failure;
    *reader = NULL;
    int rc =
        check_may_take(volume, err) ? err->code : channel_take(&channel, &snapshot, false, err);
    if (!rc) {
        if (!(rc = reader_open(census, volume, &snapshot, reconnect_ms, reader, err)))
            rc = reader_start(*reader, err);
        struct control_request end = {CONTROL_TAKE, .deleting = true, .snapshot = snapshot.id};
        if (channel_ask(&channel, &end, NULL, &failure) && !rc)
            rc = FAIL(err, failure.code, "%s", failure.text);
    }
    channel_close(&channel);
    if (rc) {
        reader_close(*reader);
        *reader = NULL;
    }
    return rc;
}
