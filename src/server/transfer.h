/* Internal to src/server: the extension's commands on ranges, and the session that they use. */
#ifndef JBOD_SERVER_TRANSFER_H
#define JBOD_SERVER_TRANSFER_H

#include "server/connection.h"

struct session {
    struct connection *connection;
    struct server *server;
    struct served *served; /* The connection's. */
    struct id client;
    bool is_lane;
    uint8_t *buffer; /* The request's payload, then the reply's. Grows to EXT_MAX_TRANSFER. */
    size_t capacity;
    uint32_t reply_size;
};

static inline bool is_under_claim(const struct session *session)
{
    return session->is_lane || session->connection->holds_claim;
}

int session_reserve(struct session *session, size_t size, struct error *err);
/* Leaves any payload of the reply in the buffer. */
int session_transfer(struct session *session, const struct ext_request *request, struct error *err);

#endif
