/* The list of attached devices. */
#include "attach/client.h"
#include "cli/cli.h"
#include "jbodctl/commands.h"
#include "util/parse.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

/* `status` is NULL if the plugin could not be asked, and `reason` then says why. */
static const char *state_of(const struct record *record, json_object *status, struct error *reason)
{
    bool is_supervised = process_is_alive(record->supervisor);
    if (record->device.index == ANY_DEVICE) {
        error_set(reason, EIO, "waiting for the volume; 'detach %s' ends that",
                  record_link(record).text);
        return "standby";
    }
    if (record->phase == PHASE_FAILED || (is_supervised && record->phase == PHASE_RESTARTING)) {
        error_set(reason, EIO, "%s", record->reason);
        return record->phase == PHASE_FAILED ? "failed" : "restarting";
    }
    if (!is_supervised && !process_is_alive(record->nbdkit)) {
        error_set(reason, EIO, "the supervisor and nbdkit have ended; run detach --force");
        return "failed";
    }
    if (!is_supervised) {
        error_set(reason, EIO, "the supervisor has ended, so nothing would restart nbdkit");
        return "unsupervised";
    }
    int rc = status ? client_judge_status(status, reason) : EHOSTDOWN;
    if (!rc)
        return json_text(status, "state");
    return rc == EHOSTDOWN ? "waiting" : "failed";
}

static void put_servers(json_object *servers, const struct record *record, json_object *status)
{
    json_object *members = json_field(status, "members", json_type_array);
    for (size_t i = 0; i < json_length(members); i++)
        json_append(servers, json_object_new_string(
                                 json_text(json_object_array_get_idx(members, i), "address")));
    for (const char *at = members ? "" : record->servers; *at; at += strspn(at, " ")) {
        size_t length = strcspn(at, " ");
        json_append(servers, json_object_new_string_len(at, (int)length));
        at += length;
    }
}

static void put_process(json_object *entry, const char *key, struct process process)
{
    if (process_is_alive(process))
        json_put_number(entry, key, (uint64_t)process.pid);
}

static void describe(const struct record *record, json_object *entry)
{
    json_object *status = NULL;
    struct error reason = {0};
    if (record->phase == PHASE_SERVING)
        client_get_status(record, &status, &reason);
    json_put_text(entry, "device",
                  record->device.index == ANY_DEVICE ? "" : device_path(record->device.index).text);
    if (*record->volume)
        json_put_text(entry, "volume", record->volume);
    if (*record->name)
        json_put_text(entry, "link", record_link(record).text);
    json_put_number(entry, "size", record->size);
    json_put_text(entry, "state", state_of(record, status, &reason));
    json_put_text(entry, "reason", reason.text);
    put_servers(json_put(entry, "servers", json_object_new_array()), record, status);
    json_put_number(entry, "restarts", record->restarts);
    json_put_text(entry, "socket", record_file(record, "nbd").text);
    json_put_text(entry, "control", record->control.text);
    put_process(entry, "supervisor_pid", record->supervisor);
    put_process(entry, "nbdkit_pid", record->nbdkit);
    json_object_put(status);
}

static const char *text_or_dash(json_object *entry, const char *key)
{
    return *json_text(entry, key) ? json_text(entry, key) : "-";
}

static void print_entry(json_object *entry, bool has_volumes)
{
    json_object *servers = json_field(entry, "servers", json_type_array);
    printf("%-11s %-10s %-12s %-8" PRIu64 " %-28s ", text_or_dash(entry, "device"),
           size_format(json_number(entry, "size")).text, json_text(entry, "state"),
           json_number(entry, "restarts"), json_text(entry, "socket"));
    if (has_volumes)
        printf("%-12s ", text_or_dash(entry, "volume"));
    for (size_t i = 0; i < json_length(servers); i++)
        printf("%s%s", i ? "," : "", json_object_get_string(json_object_array_get_idx(servers, i)));
    puts(json_length(servers) ? "" : "-");
    if (*json_text(entry, "reason"))
        printf("  %s\n", json_text(entry, "reason"));
}

int command_list(const struct invocation *invocation)
{
    struct record_list list;
    struct error err;
    die_on_error(record_list(&list, &err), EXIT_FAILURE, &err);
    json_object *entries = json_object_new_array();
    bool has_volumes = false; /* Without any, the columns are those that scripts know. */
    for (size_t i = 0; i < list.count; i++) {
        describe(&list.items[i], json_append(entries, json_object_new_object()));
        has_volumes |= *list.items[i].volume != 0;
    }
    if (invocation->json)
        print_json(entries);
    else if (list.count)
        printf("%-11s %-10s %-12s %-8s %-28s %s\n", "DEVICE", "SIZE", "STATE", "RESTARTS", "SOCKET",
               has_volumes ? "VOLUME       SERVERS" : "SERVERS");
    for (size_t i = 0; !invocation->json && i < json_length(entries); i++)
        print_entry(json_object_array_get_idx(entries, i), has_volumes);
    json_object_put(entries);
    free(list.items);
    return EXIT_SUCCESS;
}
