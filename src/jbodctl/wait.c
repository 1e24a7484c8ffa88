/* The commands that follow a plugin's status until some work has ended: wait and replace. */
#include "cli/cli.h"
#include "cli/progress.h"
#include "jbodctl/ask.h"

#include <stdio.h>
#include <stdlib.h>

enum { POLL_MS = 100, DEFAULT_PATIENCE_MS = 60000 };

struct limits {
    int64_t deadline;    /* For everything, as a now_ms() value. */
    int64_t patience_ms; /* For members to come back, counted while no resync runs. */
};

/* Returns the first status in which there is nothing to wait for, or the last within the limits. */
static json_object *follow_status(const struct invocation *invocation, struct limits limits)
{
    struct progress progress = {.title = "resyncing"};
    json_object *status;
    fflush(stdout);
    for (int64_t idle_since = now_ms();; sleep_ms(POLL_MS)) {
        status = ask_status(invocation);
        json_object *resync = json_field(status, "resync", json_type_object);
        bool is_running = json_flag(resync, "running");
        if (is_running)
            idle_since = now_ms();
        bool awaits_member = json_flag(status, "recovering") && !is_in_state(status, "clean") &&
                             now_ms() - idle_since < limits.patience_ms;
        if (!(is_running || awaits_member) || now_ms() >= limits.deadline)
            break;
        if (is_running && *json_text(resync, "held_up")) {
            progress_erase(&progress);
            die(EXIT_UNHEALTHY, "the resync is held up: %s", json_text(resync, "held_up"));
        }
        progress_draw(&progress, json_number(resync, "done_bytes"),
                      json_number(resync, "total_bytes"));
        json_object_put(status);
    }
    progress_erase(&progress);
    return status;
}

static void explain_members(json_object *status)
{
    json_object *members = json_field(status, "members", json_type_array);
    for (size_t i = 0; i < json_length(members); i++) {
        json_object *member = json_object_array_get_idx(members, i);
        const char *detail = json_text(member, "detail");
        if (json_number(member, "part") && !is_in_state(member, "active"))
            fprintf(stderr, "%s: %s is %s%s%s\n", program_invocation_short_name,
                    json_text(member, "address"), json_text(member, "state"), *detail ? ": " : "",
                    detail);
    }
}

int command_wait(const struct invocation *invocation)
{
    struct limits limits = {NO_DEADLINE, DEFAULT_PATIENCE_MS};
    if (invocation->has_timeout)
        limits = (struct limits){now_ms() + invocation->target.timeout_ms, INT64_MAX};
    /* The operator may just have mended a member whose next try is far off. An older plugin
     * refuses this request, and the status shows any other failure. */
    json_object *unused;
    struct error ignored;
    try_asking(invocation, &(struct control_request){.command = CONTROL_RETRY}, &unused, &ignored);
    json_object_put(unused);

    json_object *status = follow_status(invocation, limits);
    printf("the array is %s\n", json_text(status, "state"));
    fflush(stdout);
    explain_members(status);
    if (is_in_state(status, "resyncing") ||
        (json_flag(status, "recovering") && !is_in_state(status, "clean")))
        fprintf(stderr, "%s: the time is up; --timeout SECONDS sets it\n",
                program_invocation_short_name);
    return health_of(status);
}

/* Returns NULL unless the address has a place in the array. */
static json_object *find_member(json_object *status, const char *address)
{
    json_object *members = json_field(status, "members", json_type_array);
    for (size_t i = 0; i < json_length(members); i++) {
        json_object *member = json_object_array_get_idx(members, i);
        if (json_number(member, "part") && strcmp(json_text(member, "address"), address) == 0)
            return member;
    }
    return NULL;
}

int command_replace(const struct invocation *invocation)
{
    const struct address *operands = invocation->operands.items;
    const char *old = operands[0].text, *new = operands[1].text;
    struct control_request request = {CONTROL_REPLACE, operands[1], .old = operands[0],
                                      .force = invocation->force};
    json_object *result = ask(invocation, &request);
    bool has_moved = json_flag(result, "moved");
    json_object_put(result);
    if (has_moved)
        printf("%s has moved to %s; name it in server= from now on\n", old, new);
    else
        printf("%s is being filled\n", new);
    if (invocation->no_wait)
        return EXIT_SUCCESS;

    json_object *status = follow_status(invocation, (struct limits){NO_DEADLINE, 0});
    json_object *member = find_member(status, new);
    if (has_moved) { /* It may have to wait for other members that have moved. */
        explain_members(status);
    } else if (is_in_state(member, "full")) {
        die(EXIT_FAILURE,
            "%s is full, and %s is still a member; make room there and the copying goes on, "
            "or give it up with 'remove %s'",
            new, old, new);
    } else if (!is_in_state(member, "active")) {
        explain_members(status);
        die(EXIT_FAILURE, "%s has not taken over, and %s is still a member; see status", new, old);
    } else {
        printf("%s has replaced %s; name it in server= from now on\n", new, old);
    }
    json_object_put(status);
    return EXIT_SUCCESS;
}
