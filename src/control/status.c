#include "control/status.h"

#include "cache/cache.h"
#include "snapshot/snapshots.h"

#include <stdio.h>
#include <stdlib.h>

static const char *const STATE_NAMES[] = {"clean", "resyncing", "degraded", "failed"};
static const char *const OP_NAMES[COUNTED_OPS] = {"read", "write", "zero",
                                                  "trim", "flush", "extent"};

static void report_raw(struct volume *volume, struct array_report *report)
{
    struct member_report *row = &report->members[0];
    remote_report(volume->storage, &row->remote);
    bool up = row->remote.state == REMOTE_UP;
    report->count = 1;
    report->state = up ? ARRAY_CLEAN : ARRAY_FAILED;
    row->is_open = true;
    row->state = up ? "active" : row->remote.state == REMOTE_LOST ? "faulty" : "unreachable";
    snprintf(row->address, sizeof row->address, "%s", volume->options->servers.items[0].text);
    snprintf(row->detail, sizeof row->detail, "%s", up ? "" : row->remote.why.text);
}

static void put_member(json_object *members, const struct member_report *row)
{
    json_object *member = json_append(members, json_object_new_object());
    json_put_text(member, "address", row->address);
    json_put_text(member, "state", row->state);
    if (row->mirror >= 0)
        json_put_number(member, "part", (uint64_t)row->mirror + 1);
    if (row->is_open) {
        json_put_text(member, "dialect", dialect_format(&row->remote.dialect).text);
        json_put_flag(member, "extension", row->remote.extension);
    }
    json_put_number(member, "errors", row->remote.errors);
    json_put_number(member, "reconnections", row->remote.reconnections);
    json_put_text(member, "detail", row->detail);
}

static void put_cache(json_object *status, struct volume *volume)
{
    struct lines_counts counts = {0};
    if (volume->cache)
        counts = lines_counts(cache_lines(volume->cache));
    json_object *cache = json_put(status, "cache", json_object_new_object());
    json_put_number(cache, "size", volume->options->cache_size);
    json_put_text(cache, "mode", volume->options->write_back ? "writeback" : "writethrough");
    json_put_number(cache, "hits", counts.hits);
    json_put_number(cache, "misses", counts.queries - counts.hits);
    json_put(
        cache, "hit_rate",
        json_object_new_double(counts.queries ? (double)counts.hits / (double)counts.queries : 0));
    json_put_number(cache, "dirty_bytes", volume->cache ? cache_dirty_bytes(volume->cache) : 0);
}

static void put_requests(json_object *status, const struct mdadm_device *device)
{
    uint64_t errors = 0;
    json_object *requests = json_object_new_object(), *bounds = json_object_new_array();
    for (unsigned bucket = 0; bucket < LATENCY_BUCKETS - 1; bucket++)
        json_append(bounds, json_object_new_uint64(latency_bound_us(bucket)));
    for (size_t op = 0; op < COUNTED_OPS; op++) {
        const struct op_counts *counts = &device->counts[op];
        json_object *entry = json_put(requests, OP_NAMES[op], json_object_new_object());
        json_object *latencies = json_object_new_array();
        uint64_t total = 0;
        for (size_t bucket = 0; bucket < LATENCY_BUCKETS; bucket++) {
            uint64_t count = counts->latencies[bucket];
            json_append(latencies, json_object_new_uint64(count));
            total += count;
        }
        json_put_number(entry, "count", total);
        json_put_number(entry, "bytes", counts->bytes);
        json_put_number(entry, "errors", counts->errors);
        json_put_number(entry, "microseconds", counts->microseconds);
        json_put(entry, "latencies", latencies);
        errors += counts->errors;
    }
    json_put_number(status, "errors", errors);
    json_put(status, "requests", requests);
    json_put(status, "latency_bounds_us", bounds);
}

static void put_snapshot(void *snapshots, const struct snapshot_report *report)
{
    json_object *snapshot = json_append(snapshots, json_object_new_object());
    json_put_text(snapshot, "name", report->name);
    json_put_text(snapshot, "state", report->failure.code ? "failed" : "ready");
    json_put_number(snapshot, "size", report->size);
    json_put_number(snapshot, "taken", (uint64_t)report->taken_at);
    json_put_number(snapshot, "saved_bytes", report->saved_bytes);
    json_put_number(snapshot, "lost_bytes", report->lost_bytes);
    json_put_text(snapshot, "detail", report->failure.text);
}

json_object *status_of(struct volume *volume, struct block *snapshots)
{
    struct array_report *report = calloc(1, sizeof *report);
    if (!report)
        return NULL;
    if (volume->array)
        array_report(volume->array, report);
    else
        report_raw(volume, report);
    json_object *status = json_object_new_object();
    json_put_text(status, "state", STATE_NAMES[report->state]);
    json_put_text(status, "level", volume->array ? level_name(report->shape.level) : "raw");
    if (volume->array)
        json_put_text(status, "array", id_format(&report->shape.array).text);
    json_put_number(status, "size", volume->storage->size);
    json_object *members = json_put(status, "members", json_object_new_array());
    for (size_t i = 0; i < report->count; i++)
        put_member(members, &report->members[i]);
    json_object *resync = json_put(status, "resync", json_object_new_object());
    json_put_flag(resync, "running", report->is_resyncing);
    json_put_number(resync, "done_bytes", report->resync_total - report->resync_left);
    json_put_number(resync, "total_bytes", report->resync_total);
    json_put_number(resync, "copied_bytes", report->resync_copied);
    if (snapshots)
        snapshots_list(snapshots, put_snapshot,
                       json_put(status, "snapshots", json_object_new_array()));
    put_cache(status, volume);
    put_requests(status, &volume->device);
    free(report);
    return status;
}
