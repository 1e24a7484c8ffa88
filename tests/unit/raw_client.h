/* A server in this process, and a client that sends it single classic commands. */
#ifndef JBOD_TESTS_RAW_CLIENT_H
#define JBOD_TESTS_RAW_CLIENT_H

#include "link/target.h"
#include "server/server.h"
#include "transport/stream.h"

enum { PUBLISHED_DIALECTS = 5 };
extern const char *const DIALECT_NAMES[PUBLISHED_DIALECTS];

struct raw_client {
    struct server *server;
    struct dialect dialect;
    struct target target; /* Reaches the same server through the real client. */
    struct stream stream;
    uint8_t block[CLASSIC_BLOCK_SIZE]; /* What is written, and what was read. */
};

struct dialect dialect_named(const char *name);

/* Starts the server and connects. */
void raw_start(struct raw_client *raw, struct dialect dialect, bool no_extension);
void raw_connect(struct raw_client *raw);
/* Returns once the server has let go of every connection. */
void raw_disconnect(struct raw_client *raw);
void raw_stop(struct raw_client *raw);

/* Returns whether the server carried the command out. */
bool raw_command(struct raw_client *raw, enum command command, unsigned disk, unsigned block);

#endif
