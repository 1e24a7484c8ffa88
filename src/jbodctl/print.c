/* The plugin's status for people. */
#include "jbodctl/commands.h"
#include "util/parse.h"

#include <inttypes.h>
#include <stdio.h>

void print_json(json_object *object)
{
    puts(json_object_to_json_string_ext(object, JSON_C_TO_STRING_PRETTY | JSON_C_TO_STRING_SPACED |
                                                    JSON_C_TO_STRING_NOSLASHESCAPE));
}

static void print_detail(json_object *object)
{
    if (*json_text(object, "detail"))
        printf("           %s\n", json_text(object, "detail"));
}

static void print_snapshots(json_object *snapshots)
{
    for (size_t i = 0; i < json_length(snapshots); i++) {
        json_object *snapshot = json_object_array_get_idx(snapshots, i);
        printf("snapshot: @%s %s, %s saved\n", json_text(snapshot, "name"),
               json_text(snapshot, "state"),
               size_format(json_number(snapshot, "saved_bytes")).text);
        print_detail(snapshot);
    }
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
        print_detail(member);
    }
    uint64_t done = json_number(resync, "done_bytes"), total = json_number(resync, "total_bytes");
    if (total)
        printf("resync:  %s of %s (%.0f%%)\n", size_format(done).text, size_format(total).text,
               100 * (double)done / (double)total);
    print_snapshots(json_field(status, "snapshots", json_type_array));
    printf("cache:   %s, %s, hit rate %.1f%%, %s dirty\n",
           size_format(json_number(cache, "size")).text, json_text(cache, "mode"),
           100 * json_object_get_double(json_object_object_get(cache, "hit_rate")),
           size_format(json_number(cache, "dirty_bytes")).text);
    printf("errors:  %" PRIu64 "\n", json_number(status, "errors"));
}
