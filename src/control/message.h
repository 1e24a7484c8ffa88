/* The control socket's messages: JSON objects, one to a line. See docs/protocol.md. */
#ifndef JBOD_CONTROL_MESSAGE_H
#define JBOD_CONTROL_MESSAGE_H

#include "array/address_list.h"
#include "transport/stream.h"
#include "util/json.h"

#include <sys/un.h>

enum { CONTROL_MAX_REQUEST = 4096, CONTROL_MAX_REPLY = 1 << 20 };

enum control_command {
    CONTROL_STATUS,
    CONTROL_ADD,
    CONTROL_FAIL,
    CONTROL_REMOVE,
    CONTROL_REPLACE,
    CONTROL_SCRUB,
    CONTROL_SNAPSHOT,
    CONTROL_GROW,
    CONTROL_SUSPEND_WRITEBACK,
    CONTROL_RESUME_WRITEBACK,
    CONTROL_RETRY,
    CONTROL_CONVERT, /* From here on, for a volume. */
    CONTROL_SET_COPIES,
    CONTROL_RELEASE,
    CONTROL_TAKE, /* With `deleting`, it ends a temporary snapshot. */
    CONTROL_DROP,
};

struct control_request {
    enum control_command command;
    struct address member; /* Its text is empty if there is none; for a scrub, the source. */
    struct address old;
    bool force, repair;
    char name[256]; /* A snapshot's. It has room for one that is too long, to be refused whole. */
    bool deleting;
    struct address_list newcomers; /* For a growth, as is the next. */
    uint64_t size;
    bool as_witness; /* What the member of an addition or a conversion is to be. */
    uint64_t copies;
    struct id snapshot; /* A volume's lasting one. */
    bool is_temporary, no_freeze;
};

int control_request_parse(const char *line, size_t size, struct control_request *request,
                          struct error *err);
int control_request_read(json_object *object, struct control_request *request, struct error *err);
json_object *control_request_format(const struct control_request *request);

int control_address(const char *path, struct sockaddr_un *address, struct error *err);
/* Releases `message`, which may be NULL for want of memory. */
int control_send(struct stream *stream, json_object *message, struct error *err);
/* Reads up to the next newline, which must come within `limit` bytes. */
int control_receive(struct stream *stream, char *line, size_t limit, size_t *size,
                    struct error *err);

#endif
