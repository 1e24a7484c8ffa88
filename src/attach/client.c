#include "attach/client.h"

#include "control/client.h"
#include "util/numbers.h"

#include <fcntl.h>
#include <libnbd.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

enum { HANDSHAKE_MS = 30000, STATUS_MS = 5000, HEALTH_INTERVAL_MS = 1000 };

/* nbdkit fixes the size for each connection. Under this name the plugin states a huge one. */
static const char GROWING_EXPORT[] = "+growing";

static int fail_nbd(struct error *err, const char *what)
{
    return FAIL(err, EIO, "%s: %s", what, nbd_get_error() ? nbd_get_error() : "it has hung up");
}

/* The kernel understands only simple replies. The caller closes `nbd` in any case. */
static int connect_to_export(const struct record *record, const char *export,
                             struct nbd_handle **nbd, struct error *err)
{
    *nbd = nbd_create();
    if (!*nbd || nbd_set_request_structured_replies(*nbd, false) ||
        nbd_set_export_name(*nbd, export) ||
        nbd_aio_connect_unix(*nbd, record_file(record, "nbd").text))
        return fail_nbd(err, "cannot connect to nbdkit");
    for (int64_t deadline = now_ms() + HANDSHAKE_MS; nbd_aio_is_connecting(*nbd) == 1;) {
        if (nbd_poll(*nbd, 100) < 0)
            break;
        if (now_ms() > deadline)
            return FAIL(err, ETIMEDOUT, "nbdkit does not answer");
    }
    return nbd_aio_is_ready(*nbd) == 1 ? 0 : fail_nbd(err, "cannot connect to nbdkit");
}

static void disconnect(struct nbd_handle *nbd)
{
    if (!nbd)
        return;
    nbd_aio_disconnect(nbd, 0); /* Or nbdkit logs an error. */
    nbd_close(nbd);
}

int client_get_size(const struct record *record, uint64_t *size, struct error *err)
{
    struct nbd_handle *nbd;
    int rc = connect_to_export(record, "", &nbd, err);
    if (!rc)
        *size = round_down((uint64_t)nbd_get_size(nbd), SECTOR_SIZE);
    disconnect(nbd);
    return rc;
}

int client_open_channel(const struct record *record, struct channel *channel, uint64_t *capacity,
                        struct error *err)
{
    uint64_t size = 0;
    struct nbd_handle *nbd = NULL;
    int rc = client_get_size(record, &size, err);
    if (!rc && !(rc = connect_to_export(record, GROWING_EXPORT, &nbd, err))) {
        /* nbdkit sends nothing unasked, so libnbd has read no further than the handshake. */
        *channel = (struct channel){fcntl(nbd_aio_get_fd(nbd), F_DUPFD_CLOEXEC, 0),
                                    size,
                                    .read_only = nbd_is_read_only(nbd) == 1,
                                    .can_flush = nbd_can_flush(nbd) == 1,
                                    .can_fua = nbd_can_fua(nbd) == 1,
                                    .can_trim = nbd_can_trim(nbd) == 1,
                                    .can_zero = nbd_can_zero(nbd) == 1};
        *capacity = (uint64_t)nbd_get_size(nbd);
        if (channel->fd < 0)
            rc = FAIL_ERRNO(err, "cannot keep the connection to nbdkit");
    }
    if (nbd)
        nbd_close(nbd);
    return rc;
}

int client_ask(const char *path, const char *command, int64_t patience_ms, json_object **result,
               struct error *err)
{
    json_object *request = json_object_new_object();
    json_put_text(request, "command", command);
    return control_ask(path, request, patience_ms, result, err);
}

int client_get_status(const struct record *record, json_object **status, struct error *err)
{
    *status = NULL;
    if (!process_is_alive(record->nbdkit))
        return FAIL(err, ESRCH, "nbdkit is not running");
    return client_ask(record->control.text, "status", STATUS_MS, status, err);
}

int client_judge_status(json_object *status, struct error *err)
{
    if (strcmp(json_text(status, "state"), "failed") != 0)
        return 0;
    if (*json_text(status, "deposed"))
        return FAIL(err, EIO, "%s", json_text(status, "deposed"));
    json_object *members = json_field(status, "members", json_type_array);
    int rc = FAIL(err, EIO, "the export has failed");
    for (size_t i = 0; i < json_length(members); i++) {
        json_object *member = json_object_array_get_idx(members, i);
        const char *address = json_text(member, "address"), *detail = json_text(member, "detail");
        if (json_flag(member, "spare"))
            continue; /* It holds no data, so its return would mend nothing. */
        if (strcmp(json_text(member, "state"), "unreachable") == 0)
            return FAIL(err, EHOSTDOWN, "%s is unreachable", address);
        if (*detail)
            rc = FAIL(err, EIO, "the export has failed: %s", detail);
    }
    return rc;
}

int client_check_health(const struct record *record, struct error *err)
{
    json_object *status;
    int rc = client_get_status(record, &status, err);
    if (!rc)
        rc = client_judge_status(status, err);
    json_object_put(status);
    return rc;
}

static int check_resumable(const struct record *record, struct error *err)
{
    json_object *status;
    int rc = client_get_status(record, &status, err);
    if (!rc && json_flag(status, "lost_writes"))
        rc = FAIL(err, EIO,
                  "a server has lost unflushed writes since the device was attached, so no other "
                  "nbdkit could resume; unmount, detach, and attach again");
    json_object_put(status);
    return rc;
}

static int await_flush(const struct record *record, struct nbd_handle *nbd, struct error *err)
{
    int64_t cookie = nbd_aio_flush(nbd, NBD_NULL_COMPLETION, 0);
    int done = cookie < 0 ? -1 : 0;
    while (!done && !(done = nbd_aio_command_completed(nbd, (uint64_t)cookie))) {
        int events = nbd_poll(nbd, HEALTH_INTERVAL_MS);
        if (events < 0)
            done = -1;
        else if (!events && client_check_health(record, err))
            return err->code;
    }
    return done < 0 ? fail_nbd(err, "the flush failed") : 0;
}

int client_flush(const struct record *record, struct error *err)
{
    if (record_is_snapshot(record))
        return 0;
    struct nbd_handle *nbd = NULL;
    int rc = client_check_health(record, err);
    if (!rc)
        rc = connect_to_export(record, "", &nbd, err);
    if (!rc && nbd_is_read_only(nbd) != 1)
        rc = await_flush(record, nbd, err);
    disconnect(nbd);
    return rc;
}

static int send_command(const struct record *record, const char *command, struct error *err)
{
    json_object *result = NULL;
    int rc = client_ask(record->control.text, command, HANDSHAKE_MS, &result, err);
    json_object_put(result);
    return rc;
}

/* The kernel is about to leave with replies outstanding, which can abort nbdkit 1.32. So the cache
 * is emptied first, and kept empty. */
int client_prepare_for_successor(const struct record *record, struct error *err)
{
    if (record_is_snapshot(record))
        return 0;
    if (client_check_health(record, err))
        return FAIL_WITHIN(err, "cannot flush");
    int rc = send_command(record, "suspend-writeback", err) || client_flush(record, err)
                 ? FAIL_WITHIN(err, "cannot flush")
                 : check_resumable(record, err);
    struct error ignored;
    if (rc)
        send_command(record, "resume-writeback", &ignored);
    return rc;
}
