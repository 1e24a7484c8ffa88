/* The commands that follow a plugin's status until some work has ended: wait and replace. */
#include "cli/cli.h"
#include "cli/progress.h"
#include "jbodctl/ask.h"

#include <stdio.h>
#include <stdlib.h>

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
    struct control_request request = {CONTROL_REPLACE, invocation->operands.items[1],
                                      .old = invocation->operands.items[0],
                                      .force = invocation->force};
    json_object_put(ask(invocation, &request));
    printf("%s is being filled\n", new);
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
