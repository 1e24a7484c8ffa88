/* Talking to an attachment's nbdkit and supervisor. */
#ifndef JBOD_ATTACH_CLIENT_H
#define JBOD_ATTACH_CLIENT_H

#include "attach/record.h"
#include "util/json.h"

/* Makes a connection for the kernel. Its `size` is the export's, and `capacity` is how large the
 * export can grow before the connection must be replaced. */
int client_open_channel(const struct record *record, struct channel *channel, uint64_t *capacity,
                        struct error *err);
int client_get_size(const struct record *record, uint64_t *size, struct error *err);

/* Sends {"command": COMMAND} to the plugin's or the supervisor's socket. The caller releases
 * `result`. A `patience_ms` of 0 is unlimited. */
int client_ask(const char *path, const char *command, int64_t patience_ms, json_object **result,
               struct error *err);
int client_get_status(const struct record *record, json_object **status, struct error *err);
/* Gives EHOSTDOWN if the status shows that requests wait for a server, and EIO if they fail. */
int client_judge_status(json_object *status, struct error *err);
int client_check_health(const struct record *record, struct error *err);
/* Leaves nbdkit with nothing that its death could lose, from now on, or else changes nothing. */
int client_prepare_for_successor(const struct record *record, struct error *err);
/* Waits for as long as the export is healthy. */
int client_flush(const struct record *record, struct error *err);

#endif
