/* A pool and its volumes for people. */

#include "jbodctl/commands.h"
#include "util/parse.h"

#include <inttypes.h>
#include <stdio.h>
#include <time.h>

static int width_of(json_object *rows, const char *key, const char *title)
{
    size_t width = strlen(title);
    for (size_t i = 0; i < json_length(rows); i++)
        width = max_u64(width, strlen(json_text(json_object_array_get_idx(rows, i), key)));
    return (int)width;
}

static struct size_text size_in(json_object *object, const char *key)
{
    return size_format(json_number(object, key));
}

static void print_members(json_object *members)
{
    for (size_t i = 0; i < json_length(members); i++) {
        json_object *member = json_object_array_get_idx(members, i);
        const char *state = json_text(member, "state");
        bool is_witness = strcmp(json_text(member, "role"), "witness") == 0;
        bool is_active = strcmp(state, "active") == 0;
        printf("%s%s", i ? ", " : "", json_text(member, "address"));
        if (is_witness || !is_active)
            printf(" (%s%s%s)", is_witness ? "witness" : "", is_witness && !is_active ? ", " : "",
                   is_active ? "" : state);
    }
    putchar('\n');
}

/* Without clones there is no such column, and the others are those that scripts know. */
static void print_parent(const char *parent, int width)
{
    if (width)
        printf("%-*s  ", width, *parent ? parent : "-");
}

void print_volume_table(json_object *volumes)
{
    int name_width = width_of(volumes, "name", "NAME");
    int holder_width = width_of(volumes, "holder", "HOLDER");
    int parent_width = width_of(volumes, "parent", "") ? width_of(volumes, "parent", "PARENT") : 0;
    if (!json_length(volumes))
        return;
    printf("%-*s  %-10s %-10s %-6s %-9s %-*s  ", name_width, "NAME", "SIZE", "USED", "COPIES",
           "STATE", holder_width, "HOLDER");
    print_parent("PARENT", parent_width);
    puts("MEMBERS");
    for (size_t i = 0; i < json_length(volumes); i++) {
        json_object *volume = json_object_array_get_idx(volumes, i);
        const char *holder = json_text(volume, "holder");
        printf("%-*s  %-10s %-10s %-6" PRIu64 " %-9s %-*s  ", name_width, json_text(volume, "name"),
               size_in(volume, "size").text, size_in(volume, "used").text,
               json_number(volume, "copies"), json_text(volume, "state"), holder_width,
               *holder ? holder : "-");
        print_parent(json_text(volume, "parent"), parent_width);
        print_members(json_field(volume, "members", json_type_array));
    }
}

void print_snapshot_cells(json_object *snapshot)
{
    time_t created = (time_t)json_number(snapshot, "created");
    struct tm parts;
    char text[64];
    if (!gmtime_r(&created, &parts) || !strftime(text, sizeof text, "%FT%TZ", &parts))
        strcpy(text, "-");
    printf("%-10s %-10s %s", size_in(snapshot, "size").text, size_in(snapshot, "used").text, text);
}

void print_snapshot_table(json_object *volumes)
{
    size_t width = 0;
    for (size_t i = 0; i < json_length(volumes); i++) {
        json_object *volume = json_object_array_get_idx(volumes, i);
        int longest = width_of(json_field(volume, "snapshots", json_type_array), "name", "");
        if (longest)
            width = max_u64(width, strlen(json_text(volume, "name")) + 1 + (size_t)longest);
    }
    if (!width)
        return;
    width = max_u64(width, strlen("SNAPSHOT"));
    printf("\n%-*s  " SNAPSHOT_HEADINGS "\n", (int)width, "SNAPSHOT");
    for (size_t i = 0; i < json_length(volumes); i++) {
        json_object *volume = json_object_array_get_idx(volumes, i);
        json_object *snapshots = json_field(volume, "snapshots", json_type_array);
        const char *name = json_text(volume, "name");
        for (size_t j = 0; j < json_length(snapshots); j++) {
            json_object *snapshot = json_object_array_get_idx(snapshots, j);
            printf("%s@%-*s  ", name, (int)(width - strlen(name) - 1), json_text(snapshot, "name"));
            print_snapshot_cells(snapshot);
            putchar('\n');
        }
    }
}

static void print_server(json_object *server, int width)
{
    printf("%-*s  %-11s ", width, json_text(server, "address"), json_text(server, "state"));
    if (*json_text(server, "detail")) {
        puts(json_text(server, "detail"));
        return;
    }
    printf("%-10s %-10s %-10s %" PRIu64 "%s%s\n", size_in(server, "free").text,
           size_in(server, "used").text, size_in(server, "promised").text,
           json_number(server, "volumes"), json_flag(server, "witness") ? " (witness only)" : "",
           json_flag(server, "listed") ? "" : " (not in the pool's list)");
}

void print_pool_status(json_object *pool)
{
    json_object *servers = json_field(pool, "servers", json_type_array);
    json_object *volumes = json_field(pool, "volumes", json_type_array);
    int width = width_of(servers, "address", "SERVER");
    printf("state:   %s\nvolumes: %" PRIu64 ", of which %zu not clean\n\n",
           json_text(pool, "state"), json_number(pool, "volume_count"), json_length(volumes));
    printf("%-*s  %-11s %-10s %-10s %-10s %s\n", width, "SERVER", "STATE", "FREE", "USED",
           "PROMISED", "VOLUMES");
    for (size_t i = 0; i < json_length(servers); i++)
        print_server(json_object_array_get_idx(servers, i), width);
    if (json_length(volumes))
        putchar('\n');
    print_volume_table(volumes);
}
