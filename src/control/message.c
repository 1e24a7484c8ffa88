#include "control/message.h"

#include "util/numbers.h"

#include <stdio.h>
#include <string.h>
#include <sys/socket.h>

static const char *const COMMAND_NAMES[] = {"status",
                                            "add",
                                            "fail",
                                            "remove",
                                            "replace",
                                            "scrub",
                                            "snapshot",
                                            "grow",
                                            "suspend-writeback",
                                            "resume-writeback",
                                            "retry",
                                            "convert",
                                            "set-copies",
                                            "release",
                                            "take",
                                            "drop"};

static int read_address(json_object *object, const char *key, bool required,
                        struct address *address, struct error *err)
{
    const char *text = json_text(object, key);
    if (*text)
        return address_parse(text, address, err);
    return required ? FAIL(err, EINVAL, "the request lacks \"%s\"", key) : 0;
}

int control_request_read(json_object *object, struct control_request *request, struct error *err)
{
    const char *name = json_text(object, "command");
    size_t command = 0;
    while (command < COUNT_OF(COMMAND_NAMES) && strcmp(name, COMMAND_NAMES[command]) != 0)
        command++;
    if (command == COUNT_OF(COMMAND_NAMES))
        return FAIL(err, EINVAL, "unknown command '%.40s'", name);
    *request = (struct control_request){.command = (enum control_command)command,
                                        .force = json_flag(object, "force"),
                                        .repair = json_flag(object, "repair"),
                                        .deleting = json_flag(object, "delete"),
                                        .as_witness = json_flag(object, "witness"),
                                        .snapshot = json_id(object, "snapshot"),
                                        .is_temporary = json_flag(object, "temporary"),
                                        .no_freeze = json_flag(object, "no_freeze"),
                                        .copies = json_number(object, "copies")};
    snprintf(request->name, sizeof request->name, "%s", json_text(object, "name"));
    request->size = json_number(object, "size");
    json_object *newcomers = json_field(object, "members", json_type_array);
    for (size_t i = 0; i < json_length(newcomers); i++) {
        const char *text = json_object_get_string(json_object_array_get_idx(newcomers, i));
        if (address_list_add(&request->newcomers, text ? text : "", err))
            return err->code;
    }
    bool needs_member =
        (command >= CONTROL_ADD && command <= CONTROL_REPLACE) || command == CONTROL_CONVERT;
    int rc = read_address(object, "member", needs_member, &request->member, err);
    return rc ? rc : read_address(object, "old", command == CONTROL_REPLACE, &request->old, err);
}

int control_request_parse(const char *line, size_t size, struct control_request *request,
                          struct error *err)
{
    json_object *object;
    if (json_parse_object(line, size, &object, err))
        return FAIL_WITHIN(err, "bad request");
    int rc = control_request_read(object, request, err);
    json_object_put(object);
    return rc;
}

json_object *control_request_format(const struct control_request *request)
{
    json_object *object = json_object_new_object();
    json_put_text(object, "command", COMMAND_NAMES[request->command]);
    json_put_text(object, "member", request->member.text);
    json_put_text(object, "old", request->old.text);
    json_put_flag(object, "force", request->force);
    json_put_flag(object, "repair", request->repair);
    json_put_text(object, "name", request->name);
    json_put_flag(object, "delete", request->deleting);
    json_put_number(object, "size", request->size);
    json_put_flag(object, "witness", request->as_witness);
    json_put_number(object, "copies", request->copies);
    json_put_id(object, "snapshot", &request->snapshot);
    json_put_flag(object, "temporary", request->is_temporary);
    json_put_flag(object, "no_freeze", request->no_freeze);
    json_object *newcomers = json_put(object, "members", json_object_new_array());
    for (size_t i = 0; i < request->newcomers.count; i++)
        json_append(newcomers, json_object_new_string(request->newcomers.items[i].text));
    return object;
}

int control_address(const char *path, struct sockaddr_un *address, struct error *err)
{
    *address = (struct sockaddr_un){.sun_family = AF_UNIX};
    if (!*path || strlen(path) >= sizeof address->sun_path)
        return FAIL(err, ENAMETOOLONG,
                    "the control socket's path must have from 1 to %zu bytes: %s",
                    sizeof address->sun_path - 1, path);
    memcpy(address->sun_path, path, strlen(path));
    return 0;
}

int control_send(struct stream *stream, json_object *message, struct error *err)
{
    const char *text =
        message ? json_object_to_json_string_ext(message, JSON_C_TO_STRING_PLAIN) : NULL;
    int rc = text ? stream_write(stream, text, strlen(text), "\n", 1, err) : FAIL_MEMORY(err);
    json_object_put(message);
    return rc;
}

int control_receive(struct stream *stream, char *line, size_t limit, size_t *size,
                    struct error *err)
{
    for (*size = 0; *size < limit; ++*size) {
        int rc = stream_read(stream, line + *size, 1, err);
        if (rc || line[*size] == '\n')
            return rc;
    }
    return FAIL(err, EOVERFLOW, "a control message is limited to %zu bytes", limit);
}
