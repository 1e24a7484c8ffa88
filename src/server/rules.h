/* What each classic command needs and does to mount state, write permission and position. There is
 * no I/O here, so the server and the JBODs inside a student's program follow the same rules.
 *
 *     command        needs                                   then
 *     MOUNT          unmounted                               mounted, at disk 0, block 0
 *     UNMOUNT        mounted                                 unmounted
 *     SEEK_TO_DISK   mounted                                 at that disk, block 0
 *     SEEK_TO_BLOCK  mounted                                 at that block
 *     READ, WRITE    mounted, block < 256; write permission  at the next block
 *     grant, revoke  the other state                         that state
 *     SIGN_BLOCK     nothing                                 no change
 */
#ifndef JBOD_SERVER_RULES_H
#define JBOD_SERVER_RULES_H

#include "wire/dialect.h"

#include <stdatomic.h>

/* Only the holder of a server's claim may change it. */
struct machine {
    struct store *store; /* NULL if the owner keeps the bytes itself. */
    bool needs_permission, permitted;
    atomic_bool mounted;
    unsigned disk, block;
    atomic_uint suggested; /* The known dialects that hints have named, a bit for each. */
};

enum refusal {
    REFUSAL_NONE,
    REFUSAL_UNKNOWN_COMMAND,
    REFUSAL_UNMOUNTED,
    REFUSAL_ALREADY_MOUNTED,
    REFUSAL_ALREADY_UNMOUNTED,
    REFUSAL_ALREADY_PERMITTED,
    REFUSAL_NOT_PERMITTED,
    REFUSAL_PAST_THE_DISK,
    REFUSAL_NO_BLOCK,
};

/* `has_block` says whether a transfer has somewhere to take or put its bytes. */
enum refusal rules_check(const struct machine *machine, enum command command, bool has_block);
/* For a command that was allowed, once its bytes have moved. */
void rules_apply(struct machine *machine, const struct operation *operation);
const char *refusal_text(enum refusal refusal);

static inline uint64_t classic_offset(unsigned disk, unsigned block)
{
    return (uint64_t)disk * CLASSIC_DISK_SIZE + (uint64_t)block * CLASSIC_BLOCK_SIZE;
}

#endif
