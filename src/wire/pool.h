/* What a pool server and its clients agree on. docs/protocol.md is the specification.
 *
 * A connection to a pool server does one of two things. It sends OPEN, after which it speaks to one
 * volume's JBOD as it would to any server. Or it sends POOL requests, which are JSON. */
#ifndef JBOD_WIRE_POOL_H
#define JBOD_WIRE_POOL_H

#include "util/numbers.h"
#include "wire/extension.h"

enum {
    POOL_PROTOCOL_VERSION = 1,
    MAX_POOL_SERVERS = 16,
    MAX_SERVER_MEMBERS = 1000,
    MAX_VOLUME_COPIES = 3,
    VOLUME_NAME_SIZE = 65,
    VOLUME_BLOCK = 4096, /* The size of a volume is a multiple of this. */
    /* What precedes the data in a volume's JBOD. A witness's JBOD is only this. */
    VOLUME_HEADER_SIZE = 1 << 20,
    WITNESS_MANIFEST_OFFSET = 1 << 19, /* A u32 size, and the manifest that its label names. */
    EXT_OPENED_SIZE = ID_SIZE + 4,
};

#define MAX_VOLUME_SIZE (UINT64_C(1) << 50)

/* Servers may disagree about a volume's name, and the highest revision is right. */
enum {
    REVISION_DRAFT,    /* The volume is still being created, and is not shown. */
    REVISION_NAMELESS, /* The server has a member, and has lost its name. The id stands in. */
    REVISION_FIRST,
};

/* What a key may do with a volume. Each includes those before it. */
enum right { RIGHT_NONE, RIGHT_READ, RIGHT_WRITE, RIGHT_ADMIN };

const char *right_name(enum right right);
/* Gives RIGHT_NONE for a word that is no right. */
enum right right_parse(const char *name);

int volume_name_check(const char *name, struct error *err);

/* OPEN carries the volume's id in its offset and length. With no payload, a server that does not
 * know the command can still refuse it properly. */
struct ext_request ext_open_request(const struct id *volume);
struct id ext_open_volume(const struct ext_request *request);

/* The reply to OPEN. */
struct ext_opened {
    struct id server;
    uint32_t lease_ms;
};

void ext_opened_encode(const struct ext_opened *opened, uint8_t out[EXT_OPENED_SIZE]);
struct ext_opened ext_opened_decode(const uint8_t in[EXT_OPENED_SIZE]);

#endif
