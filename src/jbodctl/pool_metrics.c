/* A pool's state for Prometheus. */

#include "jbodctl/commands.h"
#include "jbodctl/series.h"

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

void print_pool_metrics(json_object *pool, json_object *volumes, const char *name)
{
    label_every_series((struct tag){"pool", name});
    introduce("pool_state", "gauge", "1 for the state that the pool is in.");
    for (size_t i = 0; i < COUNT_OF(STATES); i++)
        print_series("pool_state", (struct tag){"state", STATES[i]}, NO_TAG,
                     strcmp(json_text(pool, "state"), STATES[i]) == 0);
    print_servers(json_field(pool, "servers", json_type_array));
    print_volumes(volumes);
}
