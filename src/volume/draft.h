/* A volume that is made and filled before anyone can see it:
 *
 *     volume_draft --> fill it through a channel --> volume_publish, or volume_abandon
 *
 * The census has the name's lock in between. A draft that a crash leaves is deleted by the next
 * command that makes that name, or by pool_repair. */
#ifndef JBOD_VOLUME_DRAFT_H
#define JBOD_VOLUME_DRAFT_H

#include "volume/channel.h"
#include "volume/commands.h"

/* The volume belongs to the census. To fill it, call channel_hold with `is_filling` set. */
int volume_draft(struct census *census, const struct volume_order *order, struct volume **draft,
                 struct error *err);
/* Grows a draft that the channel holds. The size is rounded up to whole blocks. */
int volume_grow_draft(struct channel *channel, uint64_t size, struct error *err);
/* Both come after the channel is closed, and give up the lock. */
int volume_publish(struct census *census, struct volume *draft, struct error *err);
void volume_abandon(struct census *census, struct volume *draft);

#endif
