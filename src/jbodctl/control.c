/* The commands that talk to a running plugin. */
#include "attach/request.h"
#include "attach/users.h"
#include "cli/cli.h"
#include "cli/progress.h"
#include "control/message.h"
#include "jbodctl/commands.h"
#include "snapshot/snapshots.h"
#include "util/parse.h"

#include <stdio.h>
#include <stdlib.h>
#include <sys/socket.h>

enum { EXIT_UNHEALTHY = 1, EXIT_ARRAY_FAILED = 2, EXIT_UNKNOWN = 4, STATUS_PATIENCE_MS = 10000 };

static int connect_to_plugin(const char *path, struct stream *stream, struct error *err)
{
    struct sockaddr_un address;
    if (control_address(path, &address, err))
        return err->code;
    int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
    if (fd < 0 || connect(fd, (struct sockaddr *)&address, sizeof address))
        return FAIL(err, errno, "cannot connect to %s: %s; is nbdkit running with control=%s?",
                    path, strerror(errno), path);
    stream_init(stream, fd);
    return 0;
}

static int connect_to_device(const char *device, int failure, struct stream *stream,
                             struct error *err)
{
    struct record record;
    find_attachment(device, failure, &record);
    if (record.phase != PHASE_SERVING)
        return FAIL(err, EIO, "%s has %s: %s", device,
                    record.phase == PHASE_FAILED ? "failed" : "no nbdkit at present",
                    record.reason);
    return connect_to_plugin(record.control.text, stream, err);
}

/* Shows progress and findings until the result comes. */
static int await_result(struct stream *stream, json_object **result, struct error *err)
{
    static char line[CONTROL_MAX_REPLY];
    struct progress progress = {.title = "scrubbing"};
    int rc = 0;
    for (*result = NULL; !rc && !*result;) {
        size_t size;
        json_object *message;
        if (control_receive(stream, line, sizeof line, &size, err) ||
            json_parse_object(line, size, &message, err)) {
            rc = FAIL_WITHIN(err, "the plugin did not answer");
            break;
        }
        if (*json_text(message, "finding")) {
            progress_erase(&progress);
            puts(json_text(message, "finding"));
        }
        progress_draw(&progress, json_number(message, "done_bytes"),
                      json_number(message, "total_bytes"));
        if (*json_text(message, "error"))
            rc = FAIL(err, EIO, "%s", json_text(message, "error"));
        *result = json_object_get(json_field(message, "result", json_type_object));
        json_object_put(message);
    }
    progress_erase(&progress);
    return rc;
}

static int failure_of(const struct control_request *request)
{
    return request->command == CONTROL_STATUS ? EXIT_UNKNOWN : EXIT_FAILURE;
}

static int try_asking(const struct invocation *invocation, const struct control_request *request,
                      json_object **result, struct error *err)
{
    struct stream stream;
    *result = NULL;
    int rc = invocation->device
                 ? connect_to_device(invocation->device, failure_of(request), &stream, err)
                 : connect_to_plugin(invocation->control, &stream, err);
    if (rc)
        return rc;
    stream.patience_ms = request->command == CONTROL_STATUS ? STATUS_PATIENCE_MS : 0;
    if (!(rc = control_send(&stream, control_request_format(request), err)))
        rc = await_result(&stream, result, err);
    stream_close(&stream);
    return rc;
}

static json_object *ask(const struct invocation *invocation, const struct control_request *request)
{
    struct error err;
    json_object *result;
    die_on_error(try_asking(invocation, request, &result, &err), failure_of(request), &err);
    return result;
}

static json_object *ask_status(const struct invocation *invocation)
{
    return ask(invocation, &(struct control_request){.command = CONTROL_STATUS});
}

static bool is_in_state(json_object *object, const char *state)
{
    return strcmp(json_text(object, "state"), state) == 0;
}

/* Releases `status`. */
static int health_of(json_object *status)
{
    int health = is_in_state(status, "clean")    ? EXIT_SUCCESS
                 : is_in_state(status, "failed") ? EXIT_ARRAY_FAILED
                                                 : EXIT_UNHEALTHY;
    json_object_put(status);
    return health;
}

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
    const struct address_list *operands = &invocation->operands;
    struct control_request request = {command, operands->items[operands->count - 1],
                                      .force = invocation->force};
    if (command == CONTROL_REPLACE)
        request.old = operands->items[0];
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

static json_object *await_resync(const struct invocation *invocation)
{
    struct progress progress = {.title = "resyncing"};
    json_object *status;
    fflush(stdout);
    for (;;) {
        status = ask_status(invocation);
        json_object *resync = json_field(status, "resync", json_type_object);
        if (!json_flag(resync, "running"))
            break;
        if (*json_text(resync, "held_up")) {
            progress_erase(&progress);
            die(EXIT_UNHEALTHY, "the resync is held up: %s", json_text(resync, "held_up"));
        }
        progress_draw(&progress, json_number(resync, "done_bytes"),
                      json_number(resync, "total_bytes"));
        json_object_put(status);
        sleep_ms(100);
    }
    progress_erase(&progress);
    return status;
}

int command_wait(const struct invocation *invocation)
{
    json_object *status = await_resync(invocation);
    printf("the array is %s\n", json_text(status, "state"));
    return health_of(status);
}

int command_replace(const struct invocation *invocation)
{
    const char *old = invocation->operands.items[0].text, *new = invocation->operands.items[1].text;
    change_member(invocation, CONTROL_REPLACE, "is being filled");
    if (invocation->no_wait)
        return EXIT_SUCCESS;
    json_object *status = await_resync(invocation);
    json_object *members = json_field(status, "members", json_type_array);
    bool took_over = false;
    for (size_t i = 0; i < json_length(members); i++) {
        json_object *member = json_object_array_get_idx(members, i);
        took_over |=
            strcmp(json_text(member, "address"), new) == 0 && is_in_state(member, "active");
    }
    json_object_put(status);
    if (!took_over)
        die(EXIT_FAILURE, "%s has not taken over, and %s is still a member; see status", new, old);
    printf("%s has replaced %s; name it in server= from now on\n", new, old);
    return EXIT_SUCCESS;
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

static void warn_of_spares(const struct invocation *invocation)
{
    json_object *status = ask_status(invocation);
    json_object *members = json_field(status, "members", json_type_array);
    for (size_t i = 0; i < json_length(members); i++) {
        json_object *member = json_object_array_get_idx(members, i);
        if (is_in_state(member, "spare") && *json_text(member, "detail"))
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
