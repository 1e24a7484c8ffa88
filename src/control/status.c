#include "control/status.h"

#include "cache/cache.h"
#include "snapshot/snapshots.h"

#include <stdio.h>
#include <stdlib.h>

static const char *const OP_NAMES[COUNTED_OPS] = {"read", "write", "zero",
                                                  "trim", "flush", "extent"};

static void put_member(json_object *members, const struct member_report *row)
{
    json_object *member = json_append(members, json_object_new_object());
    json_put_text(member, "address", row->address);
    json_put_text(member, "state", row->state);
    if (row->mirror >= 0)
        json_put_number(member, "part", (uint64_t)row->mirror + 1);
    if (row->is_spare)
        json_put_flag(member, "spare", true);
    if (!id_is_none(&row->server))
        json_put_id(member, "server", &row->server);
    if (!id_is_none(&row->server) && row->mirror >= 0)
        json_put_text(member, "role", row->is_witness ? "witness" : "copy");
    if (row->is_open) {
        json_put_text(member, "dialect", dialect_format(&row->remote.dialect).text);
        json_put_flag(member, "extension", row->remote.extension);
        json_put_flag(member, "checksums", row->remote.summed);
    }
    if (row->remote.lanes) {
        json_put_number(member, "lanes", row->remote.lanes);
        json_put_flag(member, "local_socket", row->remote.uses_local_socket);
    }
    json_put_number(member, "errors", row->remote.errors);
    json_put_number(member, "reconnections", row->remote.reconnections);
    json_put_number(member, "dropouts", row->dropouts);
    json_put_number(member, "retained_bytes", row->remote.retained);
    if (row->remote.space.knows_used)
        json_put_number(member, "used_bytes", row->remote.space.used_bytes);
    if (row->remote.space.knows_free)
        json_put_number(member, "free_bytes", row->remote.space.free_bytes);
    json_put_flag(member, "low_space", row->remote.is_low_on_space);
    json_put_flag(member, "full", row->remote.is_full);
    json_put_text(member, "detail", row->detail);
}

static void put_cache(json_object *status, struct stack *stack)
{
    struct lines_counts counts = {0};
    if (stack->cache)
        counts = lines_counts(cache_lines(stack->cache));
    json_object *cache = json_put(status, "cache", json_object_new_object());
    json_put_number(cache, "size", stack->options->cache_size);
    json_put_text(cache, "mode", stack->options->write_back ? "writeback" : "writethrough");
    json_put_number(cache, "hits", counts.hits);
    json_put_number(cache, "misses", counts.queries - counts.hits);
    json_put(
        cache, "hit_rate",
        json_object_new_double(counts.queries ? (double)counts.hits / (double)counts.queries : 0));
    json_put_number(cache, "dirty_bytes", stack->cache ? cache_dirty_bytes(stack->cache) : 0);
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

void status_put_scrub(json_object *object, const struct scrub_totals *totals)
{
    json_put_number(object, "checked_bytes", totals->checked);
    json_put_number(object, "mismatched_bytes", totals->mismatched);
    json_put_number(object, "repaired_bytes", totals->repaired);
    json_put_number(object, "unreadable_bytes", totals->unreadable);
    json_put_number(object, "unchecked_members", totals->unchecked_members);
}

static const char *result_of(const struct scrub_record *record)
{
    if (scrub_left_damage(&record->totals))
        return "damaged";
    if (!record->is_complete)
        return "interrupted";
    if (record->totals.unchecked_members)
        return "incomplete";
    return record->totals.repaired ? "repaired" : "clean";
}

static void put_damage(json_object *status, struct stack *stack, const struct scrub_record *record)
{
    json_put_number(status, "blocks_healed", stack->damage.healed);
    json_put_number(status, "blocks_lost", stack->damage.lost);
    if (!record->ended_at)
        return;
    json_object *scrub = json_put(status, "last_scrub", json_object_new_object());
    json_put_number(scrub, "time", (uint64_t)record->ended_at);
    json_put_text(scrub, "result", result_of(record));
    status_put_scrub(scrub, &record->totals);
}

static void put_identity(json_object *status, const struct snapshot_entry *entry)
{
    json_object *snapshot = json_put(status, "snapshot", json_object_new_object());
    json_put_text(snapshot, "name", entry->name);
    json_put_id(snapshot, "id", &entry->id);
    json_put_number(snapshot, "created", (uint64_t)entry->created);
}

json_object *status_of(struct stack *stack, struct block *snapshots)
{
    struct array_report *report = calloc(1, sizeof *report);
    if (!report)
        return NULL;
    struct scrub_record scrub;
    stack_report(stack, report, &scrub);
    bool is_array = report->shape.level;
    json_object *status = json_object_new_object();
    json_put_text(status, "state", health_name(report->state));
    if (stack->snapshot.block) {
        json_put_text(status, "level", "snapshot");
        put_identity(status, &stack->snapshot.entry);
    } else {
        json_put_text(status, "level", is_array ? level_name(report->shape.level) : "raw");
    }
    json_put_flag(status, "recovering", report->is_recovering);
    if (stack->writer.deposed)
        json_put_text(status, "deposed", stack->writer.why.text);
    if (stack->device.losses)
        json_put_flag(status, "lost_writes", true);
    if (is_array)
        json_put_text(status, "array", id_format(&report->shape.array).text);
    if (report->shape.is_volume)
        json_put_number(status, "copies", report->shape.copies);
    json_put_number(status, "size", stack->device.top->size);
    json_object *members = json_put(status, "members", json_object_new_array());
    for (size_t i = 0; i < report->count; i++)
        put_member(members, &report->members[i]);
    json_object *resync = json_put(status, "resync", json_object_new_object());
    json_put_flag(resync, "running", report->is_resyncing);
    json_put_number(resync, "done_bytes", report->resync_total - report->resync_left);
    json_put_number(resync, "total_bytes", report->resync_total);
    json_put_number(resync, "copied_bytes", report->resync_copied);
    if (report->resync_left_ms)
        json_put_number(resync, "seconds_left", (uint64_t)(report->resync_left_ms + 999) / 1000);
    if (report->hold_up.code)
        json_put_text(resync, "held_up", report->hold_up.text);
    put_damage(status, stack, &scrub);
    if (snapshots)
        snapshots_list(snapshots, put_snapshot,
                       json_put(status, "snapshots", json_object_new_array()));
    put_cache(status, stack);
    put_requests(status, &stack->device);
    free(report);
    return status;
}
