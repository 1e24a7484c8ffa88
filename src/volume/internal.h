/* Internal to src/volume: the steps that commands are made of. */
#ifndef JBOD_VOLUME_INTERNAL_H
#define JBOD_VOLUME_INTERNAL_H

#include "volume/channel.h"
#include "volume/commands.h"
#include "volume/locks.h"
#include "volume/snapshots.h"

/* Sets of peers have bit i for census->peers[i]. */
_Static_assert(MAX_PEERS <= 32, "a set of peers is one unsigned");
static inline unsigned peer_bit(const struct census *census, const struct peer *peer)
{
    return 1U << (peer - census->peers);
}

static inline unsigned census_answering(struct census *census)
{
    unsigned peers = 0;
    EACH_PEER (peer, census)
        peers |= peer->link ? peer_bit(census, peer) : 0;
    return peers;
}

/* Each file calls only those above it in this list. */

/* catalog.c */
/* Locks the name, finds its volume, and checks that this key is its admin. */
int catalog_lock_and_find(struct census *census, const char *name, struct volume **volume,
                          struct error *err);
/* Fails with EEXIST if a volume has the name. */
int catalog_check_free(struct census *census, const char *name, struct error *err);
int volume_check_admin(const struct volume *volume, struct error *err);
/* Gives the name and outline to every server that lacks them. With `needs_majority`, fails unless a
 * majority of the listed servers has them afterwards, under this client's lock. */
int catalog_publish(struct census *census, struct volume *volume, bool needs_majority,
                    struct error *err);
/* Leaves a tombstone on the `peers`, and frees their members. Fails only if none takes it. */
int catalog_delete(struct census *census, struct volume *volume, unsigned peers, struct error *err);
/* Ends a command: lets go of the volume, which may be NULL, tells every server where its members
 * now are, and unlocks. Returns `rc`. */
int catalog_conclude(struct channel *channel, int rc);
/* Gives the server a JBOD for a copy of `size` bytes, or for a witness if that is 0. */
int member_make(struct peer *peer, const struct volume *volume, uint64_t size, struct error *err);
/* Fails with EBUSY if a writer has started on the member since the census saw it. */
int member_drop(struct census *census, struct peer *peer, struct volume *volume, struct error *err);

/* Enlarges the copies that answer, for a size that a rollback is to bring. */
int members_enlarge(struct census *census, struct volume *volume, uint64_t size, struct error *err);

static inline bool peer_has_copy(struct census *census, struct volume *volume,
                                 const struct peer *peer)
{
    return peer->link && sighting_of(census, volume, peer)->size > VOLUME_HEADER_SIZE;
}

/* manifests.c */

/* Fails with ENOENT if there is no such snapshot. */
int manifest_expect(const struct manifest *manifest, const struct snapshot_name *name,
                    const struct snapshot_entry **entry, struct error *err);
/* Fails with EBUSY, and names them, if any of the volume's snapshots has readers. */
int volume_check_unread(struct census *census, struct volume *volume, struct error *err);

/* family.c: adds `parent`, `base` and `snapshots` to the volume's report. */
void report_family(struct census *census, struct volume *volume, json_object *report);

/* placement.c. The result is a listed server that is not among `taken`, or NULL. */
bool can_take_copy(const struct peer *peer);
struct peer *place_copy(struct census *census, unsigned taken);
struct peer *place_witness(struct census *census, unsigned taken);
/* Fails with a message for when only `possible` of the copies have a place. */
int refuse_too_few_servers(struct census *census, uint32_t copies, uint32_t possible,
                           struct error *err);
/* Rounds up to whole blocks, or fails if that is no volume's size. */
int volume_fit_size(uint64_t *size, struct error *err);
int volume_check_copies(uint32_t copies, struct error *err);

/* create.c */

/* Gives the draft that an import or a copy has left under that name, or NULL. The census has just
 * been taken, under the name's lock. */
struct volume *draft_find(struct census *census, const char *name);

/* snapshots.c */

void snapshot_name_by_time(const struct manifest *manifest, const char *prefix,
                           char name[SNAPSHOT_NAME_SIZE]);
/* Its name and `is_temporary` are given, and the rest is filled in. */
int channel_take(struct channel *channel, struct snapshot_entry *snapshot, bool no_freeze,
                 struct error *err);

/* rollback.c: channel_hold, for a volume that is to get that size. */
int channel_hold_for_size(struct channel *channel, uint64_t size, struct error *err);

/* lineup.c: the members as the holder sees them, which is what counts. */
struct lineup {
    uint64_t size;
    uint32_t copies; /* That it should have. */
    bool is_clean;
    bool is_changing; /* All is copied, and a member has yet to be promoted or to leave. */
    size_t count;
    struct place {
        struct address address; /* The holder's way to it, which may not be ours. */
        struct id server;
        struct peer *peer; /* NULL if it does not answer us. */
        enum { PLACE_COPY, PLACE_WITNESS, PLACE_UNUSED } role;
        bool is_active, is_replacing;
        struct error trouble; /* If it is not active. */
    } places[2 * MAX_COPIES];
};

#define EACH_PLACE(place, lineup)                                                                  \
    for (struct place * (place) = (lineup)->places; (place) < (lineup)->places + (lineup)->count;  \
         (place)++)

/* Waits until no resync runs and no member is about to return, and refreshes the census. `blank` is
 * optional: a server whose member is to get a label meanwhile. */
int lineup_await(struct channel *channel, const struct peer *blank, struct lineup *lineup,
                 struct error *err);

/* mend.c */
struct mending {
    struct id leaving;     /* A server that is to have no member, or none. */
    struct peer *arriving; /* Where that member is to go. */
    bool force;
};

/* Gives the volume the members that it should have, and frees those that it no longer has. Fails
 * unless it is then clean. The caller holds the name's lock. */
int volume_mend(struct channel *channel, const struct mending *mending, struct error *err);

#endif
