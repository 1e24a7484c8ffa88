#include "volume/open.h"

enum { HEAD_START_MS = 800 };

/* A claim on one free member could keep a live holder from getting it back, so a volume that is
 * plainly held is left alone. */
static int check_not_held(struct census *census, struct volume *volume, struct error *err)
{
    const struct outline *outline = &volume->outline;
    const struct peer *informant = census_peer_with_holder(census, volume);
    unsigned voters = 0, vacant = 0;
    for (size_t i = 0; i < outline->count; i++) {
        const struct peer *peer = census_peer_of(census, volume, &outline->members[i]);
        voters |= (unsigned)outline->members[i].votes << i;
        vacant |= (unsigned)(peer && !*sighting_of(census, volume, peer)->holder) << i;
    }
    if (!informant || (outline->needs_majority && is_majority(voters, vacant)))
        return 0;
    return FAIL(err, EBUSY, "it is attached by %s; detach it there first",
                sighting_of(census, volume, informant)->holder);
}

/* A holder whose servers have restarted, or whose network has faltered, tries again at least every
 * half second. A standby would take the volume from it half of the time, so it hangs back for
 * longer than that. This costs no time after a real death, since the grace lasts longer still.
 * A holder that has announced a restart gets the whole lease. */
static int give_holder_a_head_start(struct census *census, struct volume *volume, struct error *err)
{
    const struct outline *outline = &volume->outline;
    unsigned voters = 0, quiet = 0, recent = 0;
    for (size_t i = 0; i < outline->count; i++) {
        const struct peer *peer = census_peer_of(census, volume, &outline->members[i]);
        const struct sighting *sighting = peer ? sighting_of(census, volume, peer) : NULL;
        voters |= (unsigned)outline->members[i].votes << i;
        if (!sighting || !sighting->has_member || *sighting->holder)
            continue;
        int64_t head_start_ms = outline->is_restarting ? peer->lease_ms : HEAD_START_MS;
        *(sighting->silent_ms < head_start_ms ? &recent : &quiet) |= 1U << i;
    }
    if (outline->is_closed || !recent || (outline->needs_majority && is_majority(voters, quiet)))
        return 0;
    return FAIL(err, EAGAIN, "its last holder may be reconnecting");
}

/* Gives a peer with a copy in sync, if a holder has every such copy that answers. */
static struct peer *find_withheld_copy(struct census *census, struct volume *volume)
{
    struct peer *withheld = NULL;
    for (size_t i = 0; i < volume->outline.count; i++) {
        struct peer *peer = census_peer_of(census, volume, &volume->outline.members[i]);
        if (!peer || volume->outline.members[i].state != COPY_IN_SYNC)
            continue;
        if (!*sighting_of(census, volume, peer)->holder)
            return NULL;
        withheld = peer;
    }
    return withheld;
}

/* A writer that has been cut off from the majority acknowledges nothing, yet keeps its claim on the
 * server that it still reaches. That is in the way if it has the only copy in sync. A writer that
 * is just starting looks the same for a moment, hence the second look. */
static int expel_minority(struct census *census, struct volume *volume, struct error *err)
{
    if (!find_withheld_copy(census, volume))
        return 0;
    sleep_ms(HEAD_START_MS);
    if (census_refresh(census, volume, err) || check_not_held(census, volume, err))
        return err->code;
    struct peer *peer = find_withheld_copy(census, volume);
    if (!peer || !peer_call(peer, pool_request("expel", &volume->id), NULL, err))
        return 0;
    return FAIL(err, EBUSY,
                "%s has lost its majority, but holds the only copy in sync; stop it, or have an "
                "admin run 'jbodctl volume release --force'",
                sighting_of(census, volume, peer)->holder);
}

static void add_address(struct address_list *list, const struct address *address)
{
    for (size_t i = 0; i < list->count; i++)
        if (strcmp(list->items[i].text, address->text) == 0)
            return;
    if (list->count < MAX_MEMBERS)
        list->items[list->count++] = *address;
}

static void list_members(struct census *census, struct volume *volume,
                         struct stack_options *options)
{
    const struct outline *outline = &volume->outline;
    options->servers.count = options->expected.count = 0;
    for (size_t i = 0; i < outline->count; i++) {
        const struct peer *peer = census_peer_of(census, volume, &outline->members[i]);
        struct address last;
        struct error ignored;
        if (peer && sighting_of(census, volume, peer)->has_member)
            add_address(&options->servers, &peer->address);
        else if (peer)
            add_address(&options->expected, &peer->address);
        else if (!address_parse(outline->members[i].address, &last, &ignored))
            add_address(&options->expected, &last);
    }
    /* Without a majority to vouch for the roster, a member that it lacks may have diverged, and
     * assembly must see that. With no roster at all, assembly says what is wrong with the labels.
     */
    EACH_PEER (peer, census) {
        const struct sighting *sighting = sighting_of(census, volume, peer);
        if (peer->link && sighting->has_member && !census_is_superseded(census, volume, peer) &&
            (!outline->count || (!outline->needs_majority && !id_is_none(&sighting->member))))
            add_address(&options->servers, &peer->address);
    }
}

static int refuse_memberless(struct census *census, const struct stack_options *options,
                             struct error *err)
{
    error_set(err, ENXIO, "none of its members can be reached");
    for (size_t i = 0; i < options->expected.count; i++)
        error_set(err, ENXIO, "%s%s %s", err->text, i ? "," : "; they were at",
                  options->expected.items[i].text);
    EACH_PEER (peer, census)
        if (!peer->link && !peer->same_as)
            return FAIL(err, ENXIO, "%s (%s)", err->text, peer->failure.text);
    return ENXIO;
}

/* Servers that were away when the volume was recovered could otherwise serve it by themselves. */
static void tell_superseded(struct census *census, struct volume *volume)
{
    struct error ignored; /* This key may not be an admin's. */
    EACH_PEER (peer, census)
        if (census_is_superseded(census, volume, peer))
            peer_record(peer, volume, &ignored);
}

int volume_open(struct census *census, struct volume *volume, struct stack_options *options,
                struct stack **stack, struct error *err)
{
    tell_superseded(census, volume);
    if (check_not_held(census, volume, err) ||
        (options->is_standby && give_holder_a_head_start(census, volume, err)) ||
        expel_minority(census, volume, err))
        return err->code;
    options->target.volume = volume->id;
    options->read_only |= volume->right < RIGHT_WRITE;
    list_members(census, volume, options);
    if (!options->servers.count)
        return refuse_memberless(census, options, err);
    return stack_open(options, stack, err);
}

static int find_and_open(struct census *census, const char *name, struct stack_options *options,
                         struct stack **stack, struct error *err)
{
    struct volume *volume;
    int rc = census_find(census, name, &volume, err);
    EACH_PEER (peer, census)
        if (rc == ENOENT && peer->is_listed && !peer->link) /* That server may have it. */
            rc = err->code = ENXIO;
    if (rc)
        return rc;
    /* Without a majority of voters, only the servers left out could show that it is deleted, or
     * that a copy has diverged. */
    if (census->has_passed_over && !volume->outline.needs_majority)
        return FAIL(err, ETIMEDOUT, "some servers are slow to answer");
    bool was_read_only = options->read_only;
    if (volume_open(census, volume, options, stack, err)) {
        options->read_only = was_read_only;
        return FAIL_WITHIN(err, "volume %s", name);
    }
    if (options->read_only && !was_read_only)
        log_line(options->log, "this key may only read volume %s, so the export is read-only",
                 name);
    return 0;
}

/* A server that has died costs no timeout, as long as the volume can do without it. */
static int open_from_pool(const struct address_list *pool, const char *name,
                          struct stack_options *options, struct stack **stack, struct error *err)
{
    struct census *census;
    int rc = census_open_hastily(&options->target, pool, &census, err);
    if (rc)
        return rc;
    rc = find_and_open(census, name, options, stack, err);
    bool needs_patience = rc && rc != EBUSY && rc != EAGAIN && census->has_passed_over;
    census_close(census);
    if (!needs_patience || (rc = census_open(&options->target, pool, NULL, &census, err)))
        return rc;
    rc = find_and_open(census, name, options, stack, err);
    census_close(census);
    return rc;
}

int volume_open_by_name(const struct address_list *pool, const char *name,
                        struct stack_options *options, struct stack **stack, struct error *err)
{
    if (!options->handover || !options->handover->has_served)
        return open_from_pool(pool, name, options, stack, err);
    options->target.volume = options->handover->array;
    if (!id_is_none(&options->target.volume))
        return stack_open(options, stack, err);
    error_set(err, ESTALE, "the last nbdkit served no volume");
    return handover_refuse(err);
}
