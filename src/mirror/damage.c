#include "mirror/damage.h"

#include "util/numbers.h"
#include "util/parse.h"

#include <inttypes.h>

void damage_note_healed(struct damage *damage, const char *member, uint64_t offset, uint64_t length)
{
    damage->healed += divide_up(length, SUM_BLOCK);
    log_line(damage->writer->log, "healed %s at offset %" PRIu64 " of member %s from another copy",
             size_format(length).text, offset, member);
    event_raise(damage->writer->event, EVENT_BLOCK_HEALED, member);
}

void damage_note_lost(struct damage *damage, uint32_t part, const char *member, uint64_t offset)
{
    uint64_t key = round_down(offset, SUM_BLOCK) + part + 1;
    uint64_t place = (key * UINT64_C(0x9e3779b97f4a7c15) >> 32) % COUNT_OF(damage->known);
    if (atomic_exchange(&damage->known[place], key) == key)
        return;
    damage->lost++;
    log_line(damage->writer->log,
             "the block at offset %" PRIu64 " of %s is lost: no copy can supply it, and it stays "
             "unreadable until it is rewritten",
             offset, member);
    event_raise(damage->writer->event, EVENT_BLOCK_LOST, member);
}
