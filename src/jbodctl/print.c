/* The plugin's status, for people and for Prometheus. */
#include "jbodctl/commands.h"
#include "util/numbers.h"
#include "util/parse.h"

#include <inttypes.h>
#include <stdio.h>

void print_json(json_object *object)
{
    puts(json_object_to_json_string_ext(object, JSON_C_TO_STRING_PRETTY | JSON_C_TO_STRING_SPACED |
                                                    JSON_C_TO_STRING_NOSLASHESCAPE));
}

void print_status(json_object *status)
{
    json_object *members = json_field(status, "members", json_type_array);
    json_object *resync = json_field(status, "resync", json_type_object);
    json_object *cache = json_field(status, "cache", json_type_object);
    printf("state:   %s\n", json_text(status, "state"));
    printf("level:   %s, %s\n", json_text(status, "level"),
           size_format(json_number(status, "size")).text);
    for (size_t i = 0; i < json_length(members); i++) {
        json_object *member = json_object_array_get_idx(members, i);
        printf("member:  %-21s %-11s %" PRIu64 " errors", json_text(member, "address"),
               json_text(member, "state"), json_number(member, "errors"));
        if (json_number(member, "part") && strcmp(json_text(status, "level"), "mirror") != 0)
            printf(", part %" PRIu64, json_number(member, "part"));
        putchar('\n');
        if (*json_text(member, "detail"))
            printf("           %s\n", json_text(member, "detail"));
    }
    uint64_t done = json_number(resync, "done_bytes"), total = json_number(resync, "total_bytes");
    if (total)
        printf("resync:  %s of %s (%.0f%%)\n", size_format(done).text, size_format(total).text,
               100 * (double)done / (double)total);
    printf("cache:   %s, %s, hit rate %.1f%%, %s dirty\n",
           size_format(json_number(cache, "size")).text, json_text(cache, "mode"),
           100 * json_object_get_double(json_object_object_get(cache, "hit_rate")),
           size_format(json_number(cache, "dirty_bytes")).text);
    printf("errors:  %" PRIu64 "\n", json_number(status, "errors"));
}

struct metric {
    const char *name, *key, *help;
};

static void introduce(const char *name, const char *type, const char *help)
{
    printf("# HELP jbod_%s %s\n# TYPE jbod_%s %s\n", name, help, name, type);
}

static void introduce_metric(const struct metric *metric)
{
    introduce(metric->name, strstr(metric->name, "_total") ? "counter" : "gauge", metric->help);
}

static void print_plain(json_object *object, struct metric metric)
{
    introduce_metric(&metric);
    printf("jbod_%s %" PRIu64 "\n", metric.name, json_number(object, metric.key));
}

/* The plugin admits only host characters in an address, so none needs escaping. */
static void print_member_metrics(json_object *members)
{
    static const struct metric METRICS[] = {
        {"member_active", NULL, "Whether the member is in sync and reachable."},
        {"member_errors_total", "errors", "Requests that failed on the member."},
        {"member_reconnections_total", "reconnections", "Times the member was connected again."},
    };
    for (const struct metric *metric = METRICS; metric < METRICS + COUNT_OF(METRICS); metric++) {
        introduce_metric(metric);
        for (size_t i = 0; i < json_length(members); i++) {
            json_object *member = json_object_array_get_idx(members, i);
            printf("jbod_%s{member=\"%s\"} %" PRIu64 "\n", metric->name,
                   json_text(member, "address"),
                   metric->key ? json_number(member, metric->key)
                               : strcmp(json_text(member, "state"), "active") == 0);
        }
    }
}

static uint64_t number_at(json_object *array, size_t index)
{
    return json_object_get_uint64(json_object_array_get_idx(array, index));
}

static void print_histogram(const char *op, json_object *counts, json_object *bounds)
{
    json_object *latencies = json_field(counts, "latencies", json_type_array);
    uint64_t total = 0;
    for (size_t i = 0; i < json_length(latencies); i++) {
        char bound[32] = "+Inf";
        if (i < json_length(bounds))
            snprintf(bound, sizeof bound, "%.6f", (double)number_at(bounds, i) / 1e6);
        total += number_at(latencies, i);
        printf("jbod_request_duration_seconds_bucket{op=\"%s\",le=\"%s\"} %" PRIu64 "\n", op, bound,
               total);
    }
    printf("jbod_request_duration_seconds_sum{op=\"%s\"} %.6f\n", op,
           (double)json_number(counts, "microseconds") / 1e6);
    printf("jbod_request_duration_seconds_count{op=\"%s\"} %" PRIu64 "\n", op, total);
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
            printf("jbod_%s{op=\"%s\"} %" PRIu64 "\n", metric->name, op.key,
                   json_number(op.val, metric->key));
    }
    introduce("request_duration_seconds", "histogram", "Time that requests spent in the plugin.");
    json_object_object_foreachC (requests, op)
        print_histogram(op.key, op.val, bounds);
}

void print_metrics(json_object *status)
{
    static const char *const STATES[] = {"clean", "resyncing", "degraded", "failed"};
    json_object *resync = json_field(status, "resync", json_type_object);
    json_object *cache = json_field(status, "cache", json_type_object);
    json_object *requests = json_field(status, "requests", json_type_object);
    introduce("state", "gauge", "1 for the state that the export is in.");
    for (size_t i = 0; i < COUNT_OF(STATES); i++)
        printf("jbod_state{state=\"%s\"} %d\n", STATES[i],
               strcmp(json_text(status, "state"), STATES[i]) == 0);
    print_plain(status, (struct metric){"size_bytes", "size", "Size of the export."});
    print_member_metrics(json_field(status, "members", json_type_array));
    print_plain(resync,
                (struct metric){"resync_done_bytes", "done_bytes", "Progress of the resync."});
    print_plain(resync, (struct metric){"resync_size_bytes", "total_bytes", "Size of the resync."});
    print_plain(resync, (struct metric){"resync_copied_bytes_total", "copied_bytes",
                                        "Data that resyncs moved."});
    print_plain(cache, (struct metric){"cache_hits_total", "hits", "Lines found in the cache."});
    print_plain(cache, (struct metric){"cache_misses_total", "misses", "Lines read from a JBOD."});
    print_plain(cache,
                (struct metric){"cache_dirty_bytes", "dirty_bytes", "Writes in the cache only."});
    if (requests)
        print_request_metrics(requests, json_field(status, "latency_bounds_us", json_type_array));
}
