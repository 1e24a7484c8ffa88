/* Changes a volume's size, or its number of copies. */

#include "util/parse.h"
#include "volume/draft.h"
#include "volume/internal.h"

#include <inttypes.h>
#include <stdlib.h>

static int check_copies_are_active(struct lineup *lineup, struct error *err)
{
    EACH_PLACE (place, lineup) {
        if (place->role == PLACE_COPY && !place->is_active)
            return FAIL(err, EBUSY,
                        "every copy must be in service, and %s; run 'jbodctl pool repair' first",
                        place->trouble.text);
        if (place->role == PLACE_COPY && !place->peer)
            return FAIL(err, ENOTCONN, "its copy on %s does not answer this host",
                        place->address.text);
    }
    return 0;
}

static int ask_to_grow(struct channel *channel, uint64_t size, struct error *err)
{
    json_object *result;
    int rc =
        channel_ask(channel, &(struct control_request){CONTROL_GROW, .size = size}, &result, err);
    if (!rc && json_number(result, "size") < size) /* It has finished an earlier growth. */
        rc = FAIL(err, EAGAIN, "it has grown only to %s; run this again",
                  size_format(json_number(result, "size")).text);
    if (*json_text(result, "device_lags"))
        log_line(channel->census->observer.warn, "the device of %s has not grown yet: %s",
                 channel->volume->name, json_text(result, "device_lags"));
    json_object_put(result);
    return rc;
}

/* The JBODs grow first. Their new space means nothing until the label has it. */
static int grow(struct channel *channel, struct lineup *lineup, uint64_t size, struct error *err)
{
    struct volume *volume = channel->volume;
    if (size < volume->outline.size)
        return FAIL(err, EINVAL, "it has %" PRIu64 " bytes (%s), and cannot shrink",
                    volume->outline.size, size_format(volume->outline.size).text);
    if (lineup_await(channel, NULL, lineup, err))
        return err->code;
    if (size == lineup->size)
        return 0;
    if (check_copies_are_active(lineup, err))
        return err->code;
    EACH_PLACE (place, lineup)
        if (place->role == PLACE_COPY && member_make(place->peer, volume, size, err))
            return err->code;
    struct error ignored;
    for (int tries = 1;; tries++) {
        int rc = ask_to_grow(channel, size, err);
        if (!rc || lineup_await(channel, NULL, lineup, &ignored))
            return rc;
        if (lineup->size == size) /* A holder has done it and died, and the next found no space. */
            return 0;
        /* A new holder may just have begun to compare the copies, after a server's crash. */
        if (tries == 2 || !lineup->is_clean)
            return rc;
    }
}

int volume_grow(struct census *census, const char *name, uint64_t size, struct error *err)
{
    struct channel channel = {.census = census};
    struct lineup *lineup = malloc(sizeof *lineup);
    int rc = lineup ? volume_fit_size(&size, err) : FAIL_MEMORY(err);
    if (!rc && !(rc = catalog_lock_and_find(census, name, &channel.volume, err)) &&
        (rc = grow(&channel, lineup, size, err)))
        error_prepend(err, "cannot grow %s", name);
    if (!rc)
        log_line(census->observer.note, "volume %s has %s", name, size_format(size).text);
    free(lineup);
    return catalog_conclude(&channel, rc);
}

int volume_grow_draft(struct channel *channel, uint64_t size, struct error *err)
{
    static const struct address_list NONE;
    if (volume_fit_size(&size, err) || census_refresh(channel->census, channel->volume, err) ||
        members_enlarge(channel->census, channel->volume, size, err))
        return err->code;
    return stack_grow(channel->stack, &NONE, size, false, err);
}

/* Nothing is changed for a number that the pool cannot provide. */
static int check_enough_servers(struct census *census, struct volume *volume, uint32_t copies,
                                struct error *err)
{
    uint32_t possible = 0;
    unsigned taken = 0;
    for (size_t i = 0; i < volume->outline.count; i++) {
        const struct outline_member *member = &volume->outline.members[i];
        const struct peer *peer = census_peer_of(census, volume, member);
        possible += member->state != COPY_WITNESS || (peer && !peer->is_witness);
        taken |= peer ? peer_bit(census, peer) : 0;
    }
    for (const struct peer *peer; (peer = place_copy(census, taken)); possible++)
        taken |= peer_bit(census, peer);
    return possible >= copies ? 0 : refuse_too_few_servers(census, copies, possible, err);
}

int volume_set_copies(struct census *census, const char *name, uint32_t copies, struct error *err)
{
    struct channel channel = {.census = census};
    if (volume_check_copies(copies, err) ||
        catalog_lock_and_find(census, name, &channel.volume, err))
        return catalog_conclude(&channel, error_nonzero(err->code));
    if (check_enough_servers(census, channel.volume, copies, err) ||
        channel_ask(&channel, &(struct control_request){CONTROL_SET_COPIES, .copies = copies}, NULL,
                    err) ||
        volume_mend(&channel, &(struct mending){.force = false}, err))
        return catalog_conclude(&channel, FAIL_WITHIN(err, "volume %s", name));
    log_line(census->observer.note, "volume %s has %u cop%s", name, copies,
             copies == 1 ? "y" : "ies");
    return catalog_conclude(&channel, 0);
}
