/* A pool's state for Prometheus. */

#include "jbodctl/commands.h"
#include "jbodctl/series.h"
#include "volume/snapshots.h"

#include <stdio.h>
#include <time.h>

static const char *const STATES[] = {"clean", "resyncing", "degraded", "failed"};

static const struct column SERVER_COLUMNS[] = {
    {{"pool_server_capacity_bytes", "capacity", "What the server has room for in all."},
     .is_optional = true},
    {{"pool_server_used_bytes", "used", "Room that its volumes take."}, .is_optional = true},
    {{"pool_server_free_bytes", "free", "Room that it has left."}, .is_optional = true},
    {{"pool_server_promised_bytes", "promised", "The sizes of its copies, added up."},
     .is_optional = true},
    {{"pool_server_volumes", "volumes", "Volumes that have a member on it."}, .is_optional = true},
};

static void print_servers(json_object *servers)
{
    introduce("pool_server_up", "gauge", "Whether the server answers.");
    for (size_t i = 0; i < json_length(servers); i++) {
        json_object *server = json_object_array_get_idx(servers, i);
        print_series("pool_server_up", (struct tag){"server", json_text(server, "address")}, NO_TAG,
                     strcmp(json_text(server, "state"), "unreachable") != 0);
    }
    print_table(servers, "server", "address", SERVER_COLUMNS, COUNT_OF(SERVER_COLUMNS));
}

/* The rows are in the order of their names. Two can have the same, and Prometheus rejects a
 * repeated series, so all but the first go by their ids. */
static struct tag volume_tag(json_object *volumes, size_t index)
{
    json_object *volume = json_object_array_get_idx(volumes, index);
    const char *name = json_text(volume, "name");
    bool is_repeated =
        index &&
        strcmp(name, json_text(json_object_array_get_idx(volumes, index - 1), "name")) == 0;
    return (struct tag){"volume", is_repeated ? json_text(volume, "id") : name};
}

static void print_volumes(json_object *volumes)
{
    static const struct metric METRICS[] = {
        {"volume_size_bytes", "size", "Size of the volume."},
        {"volume_used_bytes", "used", "Room that its largest copy takes."},
        {"volume_copies", "copies", "Copies that it should have."},
        {"volume_attached", "holder", "Whether it has a holder."},
    };
    for (const struct metric *metric = METRICS; metric < METRICS + COUNT_OF(METRICS); metric++) {
        introduce_metric(metric);
        for (size_t i = 0; i < json_length(volumes); i++) {
            json_object *volume = json_object_array_get_idx(volumes, i);
            print_series(metric->name, volume_tag(volumes, i), NO_TAG,
                         *json_text(volume, metric->key) ? 1 : json_number(volume, metric->key));
        }
    }
    introduce("volume_state", "gauge", "1 for the state that the volume is in.");
    for (size_t i = 0; i < json_length(volumes); i++) {
        const char *state = json_text(json_object_array_get_idx(volumes, i), "state");
        for (size_t j = 0; j < COUNT_OF(STATES); j++)
            print_series("volume_state", volume_tag(volumes, i), (struct tag){"state", STATES[j]},
                         strcmp(state, STATES[j]) == 0);
    }
}

static bool is_named_by_time(const char *name)
{
    char prefix[SNAPSHOT_NAME_SIZE];
    const char *dash = strrchr(name, '-');
    snprintf(prefix, sizeof prefix, "%.*s", dash ? (int)(dash - name) : 0, name);
    return dash && snapshot_has_prefix(name, prefix);
}

enum { SNAPSHOT_COUNT, AUTO_COUNT, NEWEST_TIME, NEWEST_AGE, SNAPSHOT_METRIC_COUNT };

static void measure_snapshots(json_object *volume, uint64_t values[SNAPSHOT_METRIC_COUNT])
{
    json_object *snapshots = json_field(volume, "snapshots", json_type_array);
    values[SNAPSHOT_COUNT] = json_length(snapshots);
    for (size_t i = 0; i < json_length(snapshots); i++) {
        json_object *snapshot = json_object_array_get_idx(snapshots, i);
        values[AUTO_COUNT] += is_named_by_time(json_text(snapshot, "name"));
        values[NEWEST_TIME] = max_u64(values[NEWEST_TIME], json_number(snapshot, "created"));
    }
    /* The host that took it may have a clock that is ahead. */
    values[NEWEST_AGE] = max_u64((uint64_t)time(NULL), values[NEWEST_TIME]) - values[NEWEST_TIME];
}

static void print_snapshots(json_object *volumes)
{
    static const struct metric METRICS[] = {
        [SNAPSHOT_COUNT] = {"volume_snapshots", .help = "Snapshots that it has."},
        [AUTO_COUNT] = {"volume_auto_snapshots", .help = "Those named by a prefix and a time."},
        [NEWEST_TIME] = {"volume_newest_snapshot_timestamp_seconds",
                         .help = "When its newest snapshot was taken, or 0."},
        [NEWEST_AGE] = {"volume_newest_snapshot_age_seconds",
                        .help = "Time since its newest snapshot was taken."},
    };
    for (size_t metric = 0; metric < COUNT_OF(METRICS); metric++) {
        introduce_metric(&METRICS[metric]);
        for (size_t i = 0; i < json_length(volumes); i++) {
            uint64_t values[SNAPSHOT_METRIC_COUNT] = {0};
            measure_snapshots(json_object_array_get_idx(volumes, i), values);
            if (values[SNAPSHOT_COUNT] || metric != NEWEST_AGE)
                print_series(METRICS[metric].name, volume_tag(volumes, i), NO_TAG, values[metric]);
        }
    }
}

void print_pool_metrics(json_object *pool, json_object *volumes, const char *name)
{
    label_every_series((struct tag){"pool", name});
    introduce("pool_state", "gauge", "1 for the state that the pool is in.");
    for (size_t i = 0; i < COUNT_OF(STATES); i++)
        print_series("pool_state", (struct tag){"state", STATES[i]}, NO_TAG,
                     strcmp(json_text(pool, "state"), STATES[i]) == 0);
    print_servers(json_field(pool, "servers", json_type_array));
    print_volumes(volumes);
    print_snapshots(volumes);
}
