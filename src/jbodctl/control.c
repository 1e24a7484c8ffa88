/* The commands that give a running plugin one order, or ask it one question. */
#include "attach/request.h"
#include "attach/users.h"
#include "cli/cli.h"
#include "jbodctl/ask.h"
#include "snapshot/snapshots.h"
#include "util/parse.h"

#include <stdio.h>
#include <stdlib.h>

int command_status(const struct invocation *invocation)
{
    json_object *status = ask_status(invocation);
    if (invocation->json)
        print_json(status);
    else
        print_status(status);
    return health_of(status);
}

int command_metrics(const struct invocation *invocation)
{
    json_object *status = ask_status(invocation);
    print_metrics(status, invocation->name);
    json_object_put(status);
    return EXIT_SUCCESS;
}

static int change_member(const struct invocation *invocation, enum control_command command,
                         const char *outcome)
{
    struct control_request request = {command, invocation->operands.items[0],
                                      .force = invocation->force};
    json_object_put(ask(invocation, &request));
    printf("%s %s\n", request.member.text, outcome);
    return EXIT_SUCCESS;
}

int command_add(const struct invocation *invocation)
{
    return change_member(invocation, CONTROL_ADD,
                         "is added; 'wait' follows any resync. Name it in server= from now on");
}

int command_fail(const struct invocation *invocation)
{
    return change_member(invocation, CONTROL_FAIL, "is faulty; 'add' brings it back");
}

int command_remove(const struct invocation *invocation)
{
    return change_member(invocation, CONTROL_REMOVE, "is removed");
}

int command_scrub(const struct invocation *invocation)
{
    struct control_request request = {CONTROL_SCRUB, .repair = invocation->repair};
    struct error err;
    if (invocation->source)
        die_on_error(address_parse(invocation->source, &request.member, &err), EXIT_USAGE, &err);
    json_object *result = ask(invocation, &request);
    uint64_t mismatched = json_number(result, "mismatched_bytes");
    uint64_t repaired = json_number(result, "repaired_bytes");
    uint64_t unreadable = json_number(result, "unreadable_bytes");
    uint64_t unchecked = json_number(result, "unchecked_members");
    printf("checked %s: %s mismatched, %s repaired",
           size_format(json_number(result, "checked_bytes")).text, size_format(mismatched).text,
           size_format(repaired).text);
    json_object_put(result);
    if (unreadable)
        printf(", %s unreadable\nNo copy can supply those ranges. Rewrite them, or restore their "
               "files from a backup.",
               size_format(unreadable).text);
    putchar('\n');
    if (mismatched > repaired)
        puts(invocation->repair
                 ? "Nothing shows which copy is right. Name it with --source HOST:PORT."
                 : "Run scrub --repair; if it cannot tell who is right, add --source HOST:PORT.");
    if (unchecked)
        puts("Not every member was checked. Scrub again when status says clean.");
    return unreadable || unchecked || mismatched > repaired ? EXIT_UNHEALTHY : EXIT_SUCCESS;
}

static void enlarge_device(const char *device)
{
    struct record record;
    struct error err;
    find_attachment(device, EXIT_FAILURE, &record);
    if (request_resize(&record, &err))
        die(EXIT_FAILURE, "%s has not grown: %s", device, err.text);
    printf("%s has %s; resize2fs or xfs_growfs can use that\n", device,
           size_format(record.size).text);
}

/* The growth has succeeded, even if nbdkit has died since and cannot be asked. */
static void warn_of_spares(const struct invocation *invocation)
{
    struct control_request request = {.command = CONTROL_STATUS};
    json_object *status;
    struct error ignored;
    if (try_asking(invocation, &request, &status, &ignored))
        return;
    json_object *members = json_field(status, "members", json_type_array);
    for (size_t i = 0; i < json_length(members); i++) {
        json_object *member = json_object_array_get_idx(members, i);
        if ((is_in_state(member, "spare") || json_flag(member, "spare")) &&
            *json_text(member, "detail"))
            fprintf(stderr, "%s: %s\n", program_invocation_short_name, json_text(member, "detail"));
    }
    json_object_put(status);
}

/* As after a grow that was interrupted, or that was given --control. */
static bool device_lags(const char *device, json_object *status)
{
    struct record record;
    find_attachment(device, EXIT_FAILURE, &record);
    return json_number(status, "size") >= record.size + SECTOR_SIZE;
}

int command_grow(const struct invocation *invocation)
{
    struct control_request request = {CONTROL_GROW, .force = invocation->force,
                                      .newcomers = invocation->operands, .size = invocation->size};
    struct error err, ignored;
    json_object *result;
    if (try_asking(invocation, &request, &result, &err) &&
        (!invocation->device || !strstr(err.text, "no new space") ||
         try_asking(invocation, &(struct control_request){.command = CONTROL_STATUS}, &result,
                    &ignored) ||
         !device_lags(invocation->device, result)))
        die(EXIT_FAILURE, "%s", err.text);
    printf("the export has %s\n", size_format(json_number(result, "size")).text);
    json_object_put(result);
    if (request.newcomers.count)
        puts("Name the new members in server= from now on.");
    if (invocation->device)
        enlarge_device(invocation->device);
    warn_of_spares(invocation);
    return EXIT_SUCCESS;
}

/* Each write would wait for another write to the same device. */
static void refuse_snapshots_on_device(const char *device)
{
    struct record record;
    find_attachment(device, EXIT_FAILURE, &record);
    if (record.phase == PHASE_SERVING && *record.snapshot_dir &&
        users_is_on_device(record.snapshot_dir, record.device.index))
        die(EXIT_FAILURE,
            "%s is on %s itself, which would deadlock; attach with another snapshot-dir",
            record.snapshot_dir, device);
}

int command_snapshot(const struct invocation *invocation)
{
    struct control_request request = {CONTROL_SNAPSHOT, .deleting = invocation->deleting};
    struct error err;
    const char *name = snapshots_bare_name(invocation->words[0]);
    die_on_error(snapshots_check_name(name, &err), EXIT_USAGE, &err);
    if (invocation->device && !request.deleting)
        refuse_snapshots_on_device(invocation->device);
    snprintf(request.name, sizeof request.name, "%s", name);
    json_object_put(ask(invocation, &request));
    printf("@%s %s\n", name,
           request.deleting ? "is deleted"
                            : "is a read-only export until it is deleted or nbdkit ends");
    return EXIT_SUCCESS;
}
