#include "volume/open.h"

#include "volume/vacancy.h"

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
    if (vacancy_ensure(census, volume, options->is_standby, err))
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
