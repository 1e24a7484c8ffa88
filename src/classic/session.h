/* Internal to src/classic: the global state that the course's interface implies. */
#ifndef JBOD_CLASSIC_SESSION_H
#define JBOD_CLASSIC_SESSION_H

#include "classic/jbod.h"
#include "export/device.h"
#include "link/link.h"

enum belief { BELIEF_NONE, BELIEF_YES, BELIEF_NO };

/* The server, or the JBOD in this process. */
struct endpoint {
    struct target target;
    struct link *link;      /* The server's, while connected. */
    struct dialect dialect; /* The local JBOD's is fixed at its first use. */
    enum belief mounted, permitted;
};

struct session {
    struct endpoint local, remote;
    struct target settings;
    struct block in_use; /* Forwards to the endpoint that the mdadm calls use. */
    struct block *cache;
    struct mdadm_device device;
    uint64_t past_cost; /* Of closed links. */
    struct error failure;
};

extern struct session classic;

/* Records `error` for the failure in classic.failure, and returns -1. */
int session_fail(jbod_error_t error);
/* The same, with the error's standard text. */
int session_refuse(jbod_error_t error);

/* These start the local JBOD if need be. */
struct endpoint *session_local(void);
struct endpoint *session_endpoint(void);

/* Writes dirty blocks back. Returns 0 or -1. */
int session_clean_cache(void);
void session_empty_cache(void);

/* Sends one command and keeps the cache and the beliefs in step with it. Returns 0 or -1. */
int session_op(struct endpoint *endpoint, uint32_t op, uint8_t *block);
int session_command(enum command command, unsigned disk, unsigned block, uint8_t *payload);

#endif
