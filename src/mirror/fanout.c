/* Sends one operation to several copies, and judges those that fail it. */
#include "mirror/internal.h"

enum { MAX_RELAYED_WRITE = 256 * KIB };

void fanout_gather_locked(struct fanout *fanout, struct mirror *mirror, enum role least)
{
    fanout->mirror = mirror;
    fanout->count = 0;
    EACH_COPY (copy, mirror) {
        if (copy->role < least)
            continue;
        struct leg *leg = &fanout->legs[fanout->count++];
        leg->copy = copy;
        leg->role = copy->role;
        leg->chosen = true;
        leg->asked = false;
        copy->users++;
    }
}

void fanout_gather(struct fanout *fanout, struct mirror *mirror, enum role least)
{
    pthread_mutex_lock(&mirror->lock);
    fanout_gather_locked(fanout, mirror, least);
    pthread_mutex_unlock(&mirror->lock);
}

struct action {
    int (*act)(struct copy *copy, const void *context, struct error *err);
    const void *context;
    struct leg *legs[MAX_COPIES];
};

static void act_on(void *context, size_t index)
{
    const struct action *action = context;
    struct leg *leg = action->legs[index];
    leg->asked = true;
    leg->outcome.code = action->act(leg->copy, action->context, &leg->outcome);
}

void fanout_act(struct fanout *fanout,
                int (*act)(struct copy *copy, const void *context, struct error *err),
                const void *context)
{
    struct action action = {.act = act, .context = context};
    size_t count = 0;
    for (size_t i = 0; i < fanout->count; i++)
        if (fanout->legs[i].chosen)
            action.legs[count++] = &fanout->legs[i];
    workers_run(fanout->mirror->options.pool, count, act_on, &action);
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
    struct fanout *fanout;
    struct block_request request;
    size_t next;
};

/* Each copy's wait for its reply is spent sending to the next. */
static void relay_onward(void *context)
{
    struct relay *relay = context;
    while (relay->next < relay->fanout->count) {
        struct leg *leg = &relay->fanout->legs[relay->next++];
        if (!leg->chosen)
            continue;
        leg->asked = true;
        leg->outcome.code = submit_to_disk(leg->copy, &relay->request, &leg->outcome);
    }
}

/* Waking a thread for each copy costs more than sending a small write. A classic JBOD's pipeline
 * leaves no time in between, so it gets a thread regardless. */
static bool suits_relay(const struct fanout *fanout, const struct block_request *request)
{
    return request->op == BLOCK_WRITE && request->length <= MAX_RELAYED_WRITE &&
           block_has(&fanout->mirror->block, BLOCK_BYTEWISE);
}

void fanout_submit(struct fanout *fanout, const struct block_request *request)
{
    struct relay relay = {.fanout = fanout, .request = on_disk(fanout->mirror, *request)};
    if (!suits_relay(fanout, request)) {
        fanout_act(fanout, submit_to_disk, &relay.request);
        return;
    }
    relay.request.meanwhile = relay_onward;
    relay.request.context = &relay;
    relay_onward(&relay);
}

static bool has_failed(const struct leg *leg)
{
    return leg->asked && leg->outcome.code;
}

/* The least busy, taking turns on a tie; one in known trouble only as a last resort. */
static struct leg *choose_reader(struct fanout *fanout)
{
    struct leg *best = NULL;
    uint64_t best_load = UINT64_MAX;
    for (size_t i = 0, turn = fanout->mirror->turn++; i < fanout->count; i++) {
        struct leg *leg = &fanout->legs[(turn + i) % fanout->count];
        if (leg->role != ROLE_ACTIVE || has_failed(leg))
            continue;
        uint64_t load = block_has(leg->copy->disk, BLOCK_LIVE) ? leg->copy->reads : UINT32_MAX;
        if (load < best_load) {
            best = leg;
            best_load = load;
        }
    }
    return best;
}

struct leg *fanout_ask_one(struct fanout *fanout, const struct block_request *request)
{
    for (size_t i = 0; i < fanout->count; i++)
        fanout->legs[i].asked = has_failed(&fanout->legs[i]);
    struct leg *leg;
    while ((leg = choose_reader(fanout))) {
        leg->asked = true;
        leg->copy->reads++;
        leg->outcome.code = copy_submit(fanout->mirror, leg->copy, request, &leg->outcome);
        leg->copy->reads--;
        if (!leg->outcome.code)
            break;
    }
    return leg;
}

void fanout_mark_unreadable(struct fanout *fanout, uint64_t offset, uint64_t length)
{
    struct mirror *mirror = fanout->mirror;
    for (size_t i = 0; i < fanout->count; i++) {
        if (!fanout->legs[i].asked || fanout->legs[i].outcome.code != EIO)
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

static int explain_failure(const struct fanout *fanout, struct error *err)
{
    const struct error *worst = NULL;
    for (const struct leg *leg = fanout->legs; leg < fanout->legs + fanout->count; leg++)
        if (has_failed(leg) && leg->copy->role == ROLE_ACTIVE &&
            (!worst || precedence(leg->outcome.code) > precedence(worst->code)))
            worst = &leg->outcome;
    if (!worst)
        return FAIL(err, ENOTCONN, "no member that is in sync has answered");
    *err = *worst;
    return error_nonzero(err->code);
}

int fanout_finish(struct fanout *fanout, struct error *err)
{
    struct mirror *mirror = fanout->mirror;
    struct leg *end = fanout->legs + fanout->count;
    bool succeeded = false;
    pthread_mutex_lock(&mirror->lock);
    for (struct leg *leg = fanout->legs; leg < end; leg++)
        succeeded |= leg->asked && !leg->outcome.code && leg->copy->role == ROLE_ACTIVE;
    int rc = succeeded ? 0 : explain_failure(fanout, err);
    for (struct leg *leg = fanout->legs; leg < end; leg++) {
        struct copy *copy = leg->copy;
        if (has_failed(leg) && copy->role != ROLE_ABSENT &&
            (succeeded || copy->role != ROLE_ACTIVE))
            mirror_drop(mirror, copy, leg->outcome.text);
        copy->users--;
    }
    if (rc != ENOTCONN)
        mirror->outage_since = 0;
    else if (!mirror->outage_since)
        mirror->outage_since = now_ms();
    pthread_mutex_unlock(&mirror->lock);
    return rc;
}
