/* The plugin's status for Prometheus. */
#include "jbodctl/commands.h"
#include "jbodctl/series.h"
#include "util/numbers.h"

#include <inttypes.h>
#include <stdio.h>

static const struct column MEMBER_COLUMNS[] = {
    {.metric = {"member_retained_bytes", "retained_bytes", "Writes that are kept until a flush."}},
    {.metric = {"member_dropouts", "dropouts", "Times the member has dropped out lately."}},
    {{"member_active", NULL, "Whether the member is in sync and reachable."}, .state = "active"},
    {{"member_spare_failed", "spare", "Whether it is a spare that does not answer."},
     .state = "unreachable"},
    {{"member_used_bytes", "used_bytes", "Room that the member's files take."},
     .is_optional = true},
    {{"member_free_bytes", "free_bytes", "Room that its filesystem has left."},
     .is_optional = true},
    {.metric = {"member_low_space", "low_space", "Whether its filesystem is close to full."}},
    {.metric = {"member_full", "full", "Whether its disk refuses writes for lack of room."}},
    {.metric = {"member_lanes", "lanes", "Connections that carry its requests."}},
    {.metric = {"member_errors_total", "errors", "Requests that failed on the member."}},
    {.metric = {"member_reconnections_total", "reconnections",
                "Times the member was connected again."}},
};

static const struct column SNAPSHOT_COLUMNS[] = {
    {{"snapshot_ready", NULL, "Whether the snapshot can be read."}, .state = "ready"},
    {.metric = {"snapshot_saved_bytes", "saved_bytes", "Old data that the snapshot keeps."}},
};

static uint64_t number_at(json_object *array, size_t index)
{
    return json_object_get_uint64(json_object_array_get_idx(array, index));
}

static void print_histogram(struct tag op, json_object *counts, json_object *bounds)
{
    json_object *latencies = json_field(counts, "latencies", json_type_array);
    uint64_t total = 0;
    for (size_t i = 0; i < json_length(latencies); i++) {
        char bound[32] = "+Inf";
        if (i < json_length(bounds))
            snprintf(bound, sizeof bound, "%.6f", (double)number_at(bounds, i) / 1e6);
        total += number_at(latencies, i);
        print_series("request_duration_seconds_bucket", op, (struct tag){"le", bound}, total);
    }
    begin_series("request_duration_seconds_sum", op, NO_TAG);
    printf("%.6f\n", (double)json_number(counts, "microseconds") / 1e6);
    print_series("request_duration_seconds_count", op, NO_TAG, total);
}

static void print_request_metrics(json_object *requests, json_object *bounds)
{
    static const struct metric METRICS[] = {
        {"request_bytes_total", "bytes", "Bytes in requests that succeeded."},
        {"request_errors_total", "errors", "Requests that failed."},
    };
    struct json_object_iter op;
    for (const struct metric *metric = METRICS; metric < METRICS + COUNT_OF(METRICS); metric++) {
        introduce_metric(metric);
        json_object_object_foreachC (requests, op)
            print_series(metric->name, (struct tag){"op", op.key}, NO_TAG,
                         json_number(op.val, metric->key));
    }
    introduce("request_duration_seconds", "histogram", "Time that requests spent in the plugin.");
    json_object_object_foreachC (requests, op)
        print_histogram((struct tag){"op", op.key}, op.val, bounds);
}

static void print_damage_metrics(json_object *status)
{
    json_object *scrub = json_field(status, "last_scrub", json_type_object);
    const char *result = json_text(scrub, "result");
    print_plain(status, (struct metric){"blocks_healed_total", "blocks_healed",
                                        "Damaged blocks that were rewritten from another copy."});
    print_plain(status, (struct metric){"blocks_lost_total", "blocks_lost",
                                        "Blocks that no copy could supply."});
    print_plain(scrub, (struct metric){"last_scrub_timestamp_seconds", "time",
                                       "When the last scrub ended, or 0."});
    print_value((struct metric){"last_scrub_ok", NULL, "Whether it was whole and left no damage."},
                strcmp(result, "clean") == 0 || strcmp(result, "repaired") == 0);
}

void print_metrics(json_object *status, const char *name)
{
    static const char *const STATES[] = {"clean", "resyncing", "degraded", "failed"};
    json_object *resync = json_field(status, "resync", json_type_object);
    json_object *cache = json_field(status, "cache", json_type_object);
    json_object *requests = json_field(status, "requests", json_type_object);
    label_every_series((struct tag){"export", name});
    introduce("state", "gauge", "1 for the state that the export is in.");
    for (size_t i = 0; i < COUNT_OF(STATES); i++)
        print_series("state", (struct tag){"state", STATES[i]}, NO_TAG,
                     strcmp(json_text(status, "state"), STATES[i]) == 0);
    print_plain(status, (struct metric){"size_bytes", "size", "Size of the export."});
    print_table(json_field(status, "members", json_type_array), "member", "address", MEMBER_COLUMNS,
                COUNT_OF(MEMBER_COLUMNS));
    print_table(json_field(status, "snapshots", json_type_array), "snapshot", "name",
                SNAPSHOT_COLUMNS, COUNT_OF(SNAPSHOT_COLUMNS));
    print_plain(resync,
                (struct metric){"resync_done_bytes", "done_bytes", "Progress of the resync."});
    print_plain(resync, (struct metric){"resync_size_bytes", "total_bytes", "Size of the resync."});
    print_plain(resync, (struct metric){"resync_copied_bytes_total", "copied_bytes",
                                        "Data that resyncs moved."});
    print_plain(resync, (struct metric){"resync_remaining_seconds", "seconds_left",
                                        "The resync's estimate, or 0."});
    print_damage_metrics(status);
    print_plain(cache, (struct metric){"cache_hits_total", "hits", "Lines found in the cache."});
    print_plain(cache, (struct metric){"cache_misses_total", "misses", "Lines read from a JBOD."});
    print_plain(cache,
                (struct metric){"cache_dirty_bytes", "dirty_bytes", "Writes in the cache only."});
    if (requests)
        print_request_metrics(requests, json_field(status, "latency_bounds_us", json_type_array));
}
