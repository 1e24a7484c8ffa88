/* The plugin's status for people. */
#include "jbodctl/commands.h"
#include "util/parse.h"

#include <inttypes.h>
#include <stdio.h>
#include <time.h>

void print_json(json_object *object)
{
    puts(json_object_to_json_string_ext(object, JSON_C_TO_STRING_PRETTY | JSON_C_TO_STRING_SPACED |
                                                    JSON_C_TO_STRING_NOSLASHESCAPE));
}

static void print_detail(json_object *object, const char *key)
{
    if (*json_text(object, key))
        printf("           %s\n", json_text(object, key));
}

static void print_snapshots(json_object *snapshots)
{
    for (size_t i = 0; i < json_length(snapshots); i++) {
        json_object *snapshot = json_object_array_get_idx(snapshots, i);
        printf("snapshot: @%s %s, %s saved\n", json_text(snapshot, "name"),
               json_text(snapshot, "state"),
               size_format(json_number(snapshot, "saved_bytes")).text);
        print_detail(snapshot, "detail");
    }
}

static void print_member(json_object *member, bool has_parts)
{
    printf("member:  %-21s %-11s %" PRIu64 " errors", json_text(member, "address"),
           json_text(member, "state"), json_number(member, "errors"));
    if (strcmp(json_text(member, "role"), "witness") == 0)
        printf(", witness");
    if (has_parts && json_number(member, "part"))
        printf(", part %" PRIu64, json_number(member, "part"));
    if (json_field(member, "checksums", json_type_boolean))
        printf(", %schecksums", json_flag(member, "checksums") ? "" : "no ");
    if (json_field(member, "used_bytes", json_type_int))
        printf(", %s used", size_format(json_number(member, "used_bytes")).text);
    if (json_field(member, "free_bytes", json_type_int))
        printf(", %s free%s", size_format(json_number(member, "free_bytes")).text,
               json_flag(member, "low_space") ? " (low)" : "");
    uint64_t lanes = json_number(member, "lanes");
    if (lanes)
        printf(", %" PRIu64 " %slane%s", lanes, json_flag(member, "local_socket") ? "local " : "",
               lanes == 1 ? "" : "s");
    if (json_number(member, "dropouts"))
        printf(", %" PRIu64 " dropouts", json_number(member, "dropouts"));
    putchar('\n');
    print_detail(member, "detail");
}

static void print_resync(json_object *resync)
{
    uint64_t done = json_number(resync, "done_bytes"), total = json_number(resync, "total_bytes");
    uint64_t left = json_number(resync, "seconds_left");
    if (!total && !*json_text(resync, "held_up"))
        return;
    printf("resync:  %s of %s (%.0f%%)", size_format(done).text, size_format(total).text,
           total ? 100 * (double)done / (double)total : 0);
    if (left)
        printf(", %" PRIu64 ":%02" PRIu64 ":%02" PRIu64 " left", left / 3600, left / 60 % 60,
               left % 60);
    puts(*json_text(resync, "held_up") ? ", held up" : "");
    print_detail(resync, "held_up");
}

static void print_damage(json_object *status)
{
    json_object *scrub = json_field(status, "last_scrub", json_type_object);
    time_t ended = (time_t)json_number(scrub, "time");
    struct tm local;
    char date[64] = "";
    if (localtime_r(&ended, &local))
        strftime(date, sizeof date, "%F %T %Z", &local);
    printf("blocks:  %" PRIu64 " healed, %" PRIu64 " lost\n", json_number(status, "blocks_healed"),
           json_number(status, "blocks_lost"));
    if (scrub)
        printf("scrub:   %s, at %s\n", json_text(scrub, "result"), date);
    else
        puts("scrub:   none on record");
}

void print_status(json_object *status)
{
    json_object *members = json_field(status, "members", json_type_array);
    json_object *cache = json_field(status, "cache", json_type_object);
    printf("state:   %s\n", json_text(status, "state"));
    print_detail(status, "deposed");
    printf("level:   %s, %s\n",
           json_number(status, "copies") ? "volume" : json_text(status, "level"),
           size_format(json_number(status, "size")).text);
    for (size_t i = 0; i < json_length(members); i++)
        print_member(json_object_array_get_idx(members, i),
                     strcmp(json_text(status, "level"), "mirror") != 0);
    print_resync(json_field(status, "resync", json_type_object));
    print_damage(status);
    print_snapshots(json_field(status, "snapshots", json_type_array));
    printf("cache:   %s, %s, hit rate %.1f%%, %s dirty\n",
           size_format(json_number(cache, "size")).text, json_text(cache, "mode"),
           100 * json_object_get_double(json_object_object_get(cache, "hit_rate")),
           size_format(json_number(cache, "dirty_bytes")).text);
    printf("errors:  %" PRIu64 "\n", json_number(status, "errors"));
}
