/* Sends one operation to several copies, and judges those that fail it. */
#include "array/mirror_internal.h"

enum { MAX_RELAYED_WRITE = 256 * KIB };

void team_gather_locked(struct team *team, struct mirror *mirror, enum role least)
{
    team->mirror = mirror;
    team->count = 0;
    EACH_COPY (copy, mirror) {
        if (copy->role < least)
            continue;
        struct player *player = &team->players[team->count++];
        player->copy = copy;
        player->role = copy->role;
        player->chosen = true;
        player->asked = false;
        copy->users++;
    }
}

void team_gather(struct team *team, struct mirror *mirror, enum role least)
{
    pthread_mutex_lock(&mirror->lock);
    team_gather_locked(team, mirror, least);
    pthread_mutex_unlock(&mirror->lock);
}

struct action {
    int (*act)(struct copy *copy, const void *context, struct error *err);
    const void *context;
    struct player *players[MAX_COPIES];
};

static void act_on(void *context, size_t index)
{
    const struct action *action = context;
    struct player *player = action->players[index];
    player->asked = true;
    player->outcome.code = action->act(player->copy, action->context, &player->outcome);
}

void team_act(struct team *team,
              int (*act)(struct copy *copy, const void *context, struct error *err),
              const void *context)
{
    struct action action = {.act = act, .context = context};
    size_t count = 0;
    for (size_t i = 0; i < team->count; i++)
        if (team->players[i].chosen)
            action.players[count++] = &team->players[i];
    workers_run(team->mirror->options.pool, count, act_on, &action);
}

static struct block_request on_disk(const struct mirror *mirror, struct block_request request)
{
    request.offset += request.op == BLOCK_FLUSH ? 0 : mirror->label.shape.data_offset;
    return request;
}

static int submit_to_disk(struct copy *copy, const void *request, struct error *err)
{
    return block_submit(copy->disk, request, err);
}

int copy_submit(const struct mirror *mirror, struct copy *copy, const struct block_request *request,
                struct error *err)
{
    struct block_request shifted = on_disk(mirror, *request);
    return submit_to_disk(copy, &shifted, err);
}

struct relay {
    struct team *team;
    struct block_request request;
    size_t next;
};

/* Each copy's wait for its reply is spent sending to the next. */
static void relay_onward(void *context)
{
    struct relay *relay = context;
    while (relay->next < relay->team->count) {
        struct player *player = &relay->team->players[relay->next++];
        if (!player->chosen)
            continue;
        player->asked = true;
        player->outcome.code = submit_to_disk(player->copy, &relay->request, &player->outcome);
    }
}

/* Waking a thread for each copy costs more than sending a small write. A classic JBOD's pipeline
 * leaves no time in between, so it gets a thread regardless. */
static bool suits_relay(const struct team *team, const struct block_request *request)
{
    return request->op == BLOCK_WRITE && request->length <= MAX_RELAYED_WRITE &&
           block_has(&team->mirror->block, BLOCK_BYTEWISE);
}

void team_submit(struct team *team, const struct block_request *request)
{
    struct relay relay = {.team = team, .request = on_disk(team->mirror, *request)};
    if (!suits_relay(team, request)) {
        team_act(team, submit_to_disk, &relay.request);
        return;
    }
    relay.request.meanwhile = relay_onward;
    relay.request.context = &relay;
    relay_onward(&relay);
}

static bool has_failed(const struct player *player)
{
    return player->asked && player->outcome.code;
}

/* The least busy, taking turns on a tie; one in known trouble only as a last resort. */
static struct player *choose_reader(struct team *team)
{
    struct player *best = NULL;
    uint64_t best_load = UINT64_MAX;
    for (size_t i = 0, turn = team->mirror->turn++; i < team->count; i++) {
        struct player *player = &team->players[(turn + i) % team->count];
        if (player->role != ROLE_ACTIVE || has_failed(player))
            continue;
        uint64_t load =
            block_has(player->copy->disk, BLOCK_LIVE) ? player->copy->reads : UINT32_MAX;
        if (load < best_load) {
            best = player;
            best_load = load;
        }
    }
    return best;
}

struct player *team_ask_one(struct team *team, const struct block_request *request)
{
    for (size_t i = 0; i < team->count; i++)
        team->players[i].asked = has_failed(&team->players[i]);
    struct player *player;
    while ((player = choose_reader(team))) {
        player->asked = true;
        player->copy->reads++;
        player->outcome.code = copy_submit(team->mirror, player->copy, request, &player->outcome);
        player->copy->reads--;
        if (!player->outcome.code)
            break;
    }
    return player;
}

void team_mark_unreadable(struct team *team, uint64_t offset, uint64_t length)
{
    struct mirror *mirror = team->mirror;
    for (size_t i = 0; i < team->count; i++) {
        if (!team->players[i].asked || team->players[i].outcome.code != EIO)
            continue;
        pthread_mutex_lock(&mirror->lock);
        regions_add(&mirror->intent, mirror_span(mirror, offset, length));
        pthread_mutex_unlock(&mirror->lock);
    }
}

/* A disk's own error must be reported. Failing that, an unreachable copy is worth waiting for. */
static int precedence(int code)
{
    return code == ESTALE ? 1 : code == ENOTCONN ? 2 : 3;
}

static int explain_failure(const struct team *team, struct error *err)
{
    const struct error *worst = NULL;
    for (const struct player *player = team->players; player < team->players + team->count;
         player++)
        if (has_failed(player) && player->copy->role == ROLE_ACTIVE &&
            (!worst || precedence(player->outcome.code) > precedence(worst->code)))
            worst = &player->outcome;
    if (!worst)
        return FAIL(err, ENOTCONN, "no member that is in sync has answered");
    *err = *worst;
    return error_nonzero(err->code);
}

int team_finish(struct team *team, struct error *err)
{
    struct mirror *mirror = team->mirror;
    struct player *end = team->players + team->count;
    bool succeeded = false;
    pthread_mutex_lock(&mirror->lock);
    for (struct player *player = team->players; player < end; player++)
        succeeded |= player->asked && !player->outcome.code && player->copy->role == ROLE_ACTIVE;
    int rc = succeeded ? 0 : explain_failure(team, err);
    for (struct player *player = team->players; player < end; player++) {
        struct copy *copy = player->copy;
        if (has_failed(player) && copy->role != ROLE_ABSENT &&
            (succeeded || copy->role != ROLE_ACTIVE))
            mirror_drop(mirror, copy, player->outcome.text);
        copy->users--;
    }
    if (rc != ENOTCONN)
        mirror->outage_since = 0;
    else if (!mirror->outage_since)
        mirror->outage_since = now_ms();
    pthread_mutex_unlock(&mirror->lock);
    return rc;
}
