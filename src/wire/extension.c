#include "wire/extension.h"

#include "util/numbers.h"

#include <inttypes.h>

enum { MAGIC_SIZE = 4, STATUS_IO = 1 };
static const char REQUEST_MAGIC[] = "JBRQ", REPLY_MAGIC[] = "JBRP";

/* Indexed by wire status, since errno values differ between systems. */
static const int ERRNO_OF_STATUS[] = {0,     EIO,    ENOSPC,  ENOMEM,    EINVAL, EROFS,
                                      EBUSY, ESTALE, ENOTSUP, EOVERFLOW, EPERM,  EBADMSG};

static unsigned status_of(int error)
{
    if (error == EDQUOT || error == EFBIG)
        error = ENOSPC;
    for (unsigned status = 0; status < COUNT_OF(ERRNO_OF_STATUS); status++)
        if (ERRNO_OF_STATUS[status] == error)
            return status;
    return STATUS_IO;
}

void ext_request_encode(const struct ext_request *request, uint8_t out[EXT_REQUEST_SIZE])
{
    put_bytes(&out, MAGIC_SIZE, REQUEST_MAGIC);
    put_number(&out, 2, request->command);
    put_number(&out, 2, request->flags);
    put_number(&out, 8, request->tag);
    put_number(&out, 8, request->offset);
    put_number(&out, 8, request->length);
}

int ext_request_decode(const uint8_t in[EXT_REQUEST_SIZE], struct ext_request *request,
                       struct error *err)
{
    if (!get_magic(&in, MAGIC_SIZE, REQUEST_MAGIC))
        return FAIL(err, EPROTO, "a request does not start with %s", REQUEST_MAGIC);
    request->command = (unsigned)get_number(&in, 2);
    request->flags = (unsigned)get_number(&in, 2);
    request->tag = get_number(&in, 8);
    request->offset = get_number(&in, 8);
    request->length = get_number(&in, 8);
    return 0;
}

bool ext_request_has_payload(const struct ext_request *request)
{
    return request->command == EXT_WRITE || request->command == EXT_CLAIM ||
           request->command == EXT_PREPEND || request->command == EXT_WRITE_NOTE ||
           request->command == EXT_POOL || request->command == EXT_LAYER;
}

enum { STATUS_SLOW = 1 << 16 }; /* A kind of success. */

void ext_reply_encode(const struct ext_reply *reply, uint8_t out[EXT_REPLY_SIZE])
{
    put_bytes(&out, MAGIC_SIZE, REPLY_MAGIC);
    put_number(&out, 4, reply->was_slow && !reply->error ? STATUS_SLOW : status_of(reply->error));
    put_number(&out, 8, reply->tag);
    put_number(&out, 4, reply->length);
}

int ext_reply_decode(const uint8_t in[EXT_REPLY_SIZE], struct ext_reply *reply, struct error *err)
{
    if (!get_magic(&in, MAGIC_SIZE, REPLY_MAGIC))
        return FAIL(err, EPROTO, "a reply does not start with %s", REPLY_MAGIC);
    uint64_t status = get_number(&in, 4);
    reply->was_slow = status == STATUS_SLOW;
    status = reply->was_slow ? 0 : status;
    reply->error = status < COUNT_OF(ERRNO_OF_STATUS) ? ERRNO_OF_STATUS[status] : EIO;
    reply->tag = get_number(&in, 8);
    reply->length = (uint32_t)get_number(&in, 4);
    if (reply->length > (reply->error ? EXT_MAX_MESSAGE : EXT_MAX_TRANSFER))
        return FAIL(err, EPROTO, "a reply has the impossible length %" PRIu32, reply->length);
    return 0;
}

void ext_claim_encode(const struct ext_claim *claim, uint8_t out[EXT_CLAIM_SIZE])
{
    put_bytes(&out, ID_SIZE, &claim->client);
    put_text(&out, EXT_NAME_SIZE, claim->name);
}

void ext_claim_decode(const uint8_t in[EXT_CLAIM_SIZE], struct ext_claim *claim)
{
    get_bytes(&in, ID_SIZE, &claim->client);
    get_text(&in, EXT_NAME_SIZE, claim->name);
}

void ext_info_encode(const struct ext_info *info, uint8_t out[EXT_INFO_SIZE])
{
    put_bytes(&out, ID_SIZE, &info->identity);
    put_bytes(&out, ID_SIZE, &info->writer);
    put_bytes(&out, ID_SIZE, &info->boot);
    put_bytes(&out, ID_SIZE, &info->synced_boot);
    put_bytes(&out, ID_SIZE, &info->host_boot);
    put_number(&out, 8, info->session);
    put_number(&out, 8, info->size);
    put_number(&out, 8, info->disk_size);
    put_number(&out, 4, info->disks);
    put_number(&out, 2, info->grace_ms);
    put_number(&out, 2, info->flags);
    put_number(&out, 1, info->dialect.framing);
    put_number(&out, 1, info->dialect.command_shift);
    put_number(&out, 1, info->dialect.disk_shift);
    put_number(&out, 1, info->dialect.block_shift);
    put_text(&out, EXT_NAME_SIZE, info->holder);
}

static bool geometry_is_possible(const struct ext_info *info)
{
    if (info->disks == 0 || info->disks > EXT_MAX_DISKS || info->size < info->disks ||
        info->size > INT64_MAX)
        return false;
    return info->disk_size == 0 ||
           (info->size % info->disks == 0 && info->size / info->disks == info->disk_size);
}

int ext_info_decode(const uint8_t in[EXT_INFO_SIZE], struct ext_info *info, struct error *err)
{
    get_bytes(&in, ID_SIZE, &info->identity);
    get_bytes(&in, ID_SIZE, &info->writer);
    get_bytes(&in, ID_SIZE, &info->boot);
    get_bytes(&in, ID_SIZE, &info->synced_boot);
    get_bytes(&in, ID_SIZE, &info->host_boot);
    info->session = get_number(&in, 8);
    info->size = get_number(&in, 8);
    info->disk_size = get_number(&in, 8);
    info->disks = (uint32_t)get_number(&in, 4);
    info->grace_ms = (uint32_t)min_u64(get_number(&in, 2), EXT_CACHE_TRUST_MS);
    info->flags = (uint32_t)get_number(&in, 2);
    info->dialect.framing = (enum framing)get_number(&in, 1);
    info->dialect.command_shift = (unsigned)get_number(&in, 1);
    info->dialect.disk_shift = (unsigned)get_number(&in, 1);
    info->dialect.block_shift = (unsigned)get_number(&in, 1);
    get_text(&in, EXT_NAME_SIZE, info->holder);
    if (!geometry_is_possible(info))
        return FAIL(err, EPROTO,
                    "impossible geometry: %" PRIu32 " disks of %" PRIu64 " bytes, %" PRIu64
                    " in all",
                    info->disks, info->disk_size, info->size);
    if (!dialect_is_valid(&info->dialect))
        return FAIL(err, EPROTO, "it names an impossible dialect");
    return 0;
}

enum { KNOWS_USED = 1, KNOWS_FREE = 2, HAS_CALL = 4, IS_IN_DEMAND = 8 };

void ext_space_encode(const struct jbod_space *space, uint8_t out[EXT_SPACE_SIZE])
{
    put_number(&out, 8, space->used_bytes);
    put_number(&out, 8, space->free_bytes);
    put_number(&out, 1,
               (space->knows_used ? KNOWS_USED : 0) | (space->knows_free ? KNOWS_FREE : 0) |
                   (space->has_call ? HAS_CALL : 0) | (space->is_in_demand ? IS_IN_DEMAND : 0));
}

struct jbod_space ext_space_decode(const uint8_t in[EXT_SPACE_SIZE])
{
    uint64_t used = get_number(&in, 8), left = get_number(&in, 8), known = get_number(&in, 1);
    struct jbod_space space = {.knows_used = known & KNOWS_USED,
                               .knows_free = known & KNOWS_FREE,
                               .has_call = known & HAS_CALL,
                               .is_in_demand = known & IS_IN_DEMAND};
    if (space.knows_used)
        space.used_bytes = min_u64(used, INT64_MAX);
    if (space.knows_free)
        space.free_bytes = min_u64(left, INT64_MAX);
    return space;
}

struct id ext_client_id(uint64_t name, uint64_t count)
{
    struct id id;
    uint8_t *at = id.bytes;
    put_number(&at, 8, name);
    put_number(&at, 8, count);
    return id;
}

uint64_t ext_client_name(const struct id *id)
{
    const uint8_t *at = id->bytes;
    return get_number(&at, 8);
}

uint64_t ext_client_count(const struct id *id)
{
    const uint8_t *at = id->bytes + 8;
    return get_number(&at, 8);
}

void ext_extent_encode(uint64_t length, bool hole, uint8_t out[EXT_EXTENT_SIZE])
{
    put_number(&out, 8, length);
    put_number(&out, 1, hole);
}

int ext_extent_decode(const uint8_t in[EXT_EXTENT_SIZE], uint64_t asked, uint64_t *length,
                      bool *hole, struct error *err)
{
    *length = get_number(&in, 8);
    *hole = *in == 1;
    if (*length == 0 || *length > asked || *in > 1)
        return FAIL(err, EPROTO, "an extent lies outside the range that was asked for");
    return 0;
}
