/* Sends one operation to several copies at once, and decides what a failure means. If an active
 * copy succeeded, the operation succeeds and the copies that failed are dropped. If none did,
 * the operation fails and every active copy stays, since none is better than another (rule 2). */
#include "mirror/internal.h"

enum { MAX_ONE_THREAD_WRITE = 256 * KIB };

void fanout_gather_locked(struct fanout *fanout, struct mirror *mirror, enum role least)
{
    ASSERT_LOCKED(&mirror->lock);
    assert(least > ROLE_ABSENT);
    fanout->drop_version = 0;
    fanout->mirror = mirror;
    fanout->count = 0;
    EACH_COPY (copy, mirror) {
        if (copy->role < least)
            continue;
        assert(copy->listed && copy->disk);
        struct leg *leg = &fanout->legs[fanout->count++];
        leg->copy = copy;
        leg->role = copy->role;
        leg->chosen = true;
        leg->asked = leg->is_blameless = leg->is_damaged = false;
        copy->users++;
    }
}

void fanout_gather(struct fanout *fanout, struct mirror *mirror, enum role least)
{
    pthread_mutex_lock(&mirror->lock);
    fanout_gather_locked(fanout, mirror, least);
    pthread_mutex_unlock(&mirror->lock);
}

void fanout_choose(struct fanout *fanout, unsigned legs)
{
    EACH_LEG (leg, fanout)
        leg->chosen = legs >> (leg - fanout->legs) & 1;
}

void leg_aim(struct fanout *fanout, struct leg *leg, const struct block_request *request)
{
    leg->request = *request;
    leg->request.offset += request->op == BLOCK_FLUSH ? 0 : fanout->mirror->label.shape.data_offset;
}

void leg_note_damage(struct leg *leg)
{
    const struct block_sum *sums = leg->request.inspection.sums;
    if (leg->request.op != BLOCK_SUMS || leg->outcome.code)
        return;
    for (size_t i = 0; i < leg->request.length / SUM_BLOCK; i++)
        leg->is_damaged |= sums[i].state == SUM_UNREADABLE;
}

/* With `has_alternative`, another copy can do this leg's job, so a silent disk is given up on
 * after one timeout. */
static void send_one(struct fanout *fanout, struct leg *leg, bool has_alternative)
{
    static const atomic_bool ALWAYS = true;
    leg->request.schedule.dispensable =
        has_alternative || leg->role != ROLE_ACTIVE ? &ALWAYS : &fanout->has_answer;
    leg->asked = true;
    leg->outcome.code = block_submit(leg->copy->disk, &leg->request, &leg->outcome);
    leg_note_damage(leg);
    if (!leg->outcome.code && leg->role == ROLE_ACTIVE && !leg->is_damaged)
        fanout->has_answer = true;
}

int leg_submit(struct fanout *fanout, struct leg *leg, const struct block_request *request)
{
    bool has_alternative = false;
    EACH_LEG (other, fanout)
        has_alternative |= other != leg && other->role == ROLE_ACTIVE && !leg_has_failed(other) &&
                           !other->is_damaged && block_has(other->copy->disk, BLOCK_LIVE);
    fanout->has_answer = false;
    leg_aim(fanout, leg, request);
    send_one(fanout, leg, has_alternative);
    return leg->outcome.code;
}

struct sending {
    struct fanout *fanout;
    struct leg *legs[MAX_COPIES];
    size_t count, next;
};

static void list_chosen(struct sending *sending, struct fanout *fanout)
{
    *sending = (struct sending){.fanout = fanout};
    fanout->has_answer = false;
    EACH_LEG (leg, fanout)
        if (leg->chosen && !leg_has_failed(leg))
            sending->legs[sending->count++] = leg;
}

static void send_nth(void *context, size_t index)
{
    struct sending *sending = context;
    send_one(sending->fanout, sending->legs[index], false);
}

void fanout_send(struct fanout *fanout)
{
    struct sending sending;
    list_chosen(&sending, fanout);
    workers_run(fanout->mirror->options.workers, sending.count, send_nth, &sending);
}

/* Sends to all legs from one thread: while a leg waits for its reply, its `meanwhile` calls this
 * function to send to the next. The replies are therefore awaited last leg first, and an active
 * leg that is still waiting is the alternative to the one after it. */
static void send_to_next(void *context)
{
    struct sending *sending = context;
    bool has_alternative = sending->next && sending->legs[sending->next - 1]->role == ROLE_ACTIVE;
    while (sending->next < sending->count) {
        struct leg *leg = sending->legs[sending->next++];
        leg->request.schedule.meanwhile = send_to_next;
        leg->request.schedule.context = sending;
        send_one(sending->fanout, leg, has_alternative);
    }
}

/* Waking a thread for each copy costs more than sending a small write. But a classic JBOD's
 * requests never call `meanwhile`, and a sync may take long, so those get a thread for each
 * copy. */
static bool suits_one_thread(const struct fanout *fanout, const struct block_request *request)
{
    return request->op == BLOCK_WRITE && !request->fua && request->length <= MAX_ONE_THREAD_WRITE &&
           block_has(&fanout->mirror->block, BLOCK_BYTEWISE);
}

void fanout_submit(struct fanout *fanout, const struct block_request *request)
{
    EACH_LEG (leg, fanout)
        leg_aim(fanout, leg, request);
    if (!suits_one_thread(fanout, request)) {
        fanout_send(fanout);
        return;
    }
    struct sending sending;
    list_chosen(&sending, fanout);
    send_to_next(&sending);
}

/* When all active copies fail, the error with the highest precedence is reported. A lost write
 * or a disk's own error must reach the user. Failing that, ENOTCONN makes the request wait for
 * an unreachable copy, which is better than failing for another copy's damaged block. */
static int precedence(const struct leg *leg)
{
    if (leg->outcome.code == ESTALE)
        return 0;
    if (leg->is_blameless)
        return 1;
    if (leg->outcome.code == ENOTCONN)
        return 2;
    return leg->outcome.code == EREMOTEIO ? 4 : 3;
}

static int explain_failure(struct fanout *fanout, struct error *err)
{
    const struct leg *worst = NULL;
    EACH_LEG (leg, fanout)
        if (leg_has_failed(leg) && leg->copy->role == ROLE_ACTIVE &&
            (!worst || precedence(leg) > precedence(worst)))
            worst = leg;
    if (!worst)
        return FAIL(err, ENOTCONN, "no member that is in sync has answered");
    *err = worst->outcome;
    return error_nonzero(err->code);
}

int fanout_finish(struct fanout *fanout, struct error *err)
{
    struct mirror *mirror = fanout->mirror;
    bool succeeded = false;
    pthread_mutex_lock(&mirror->lock);
    bool was_answered = false;
    EACH_LEG (leg, fanout) {
        succeeded |= leg->asked && !leg->outcome.code && leg->copy->role == ROLE_ACTIVE;
        was_answered |= leg->asked && !leg->outcome.code && leg->role == ROLE_ACTIVE;
    }
    fanout->was_overtaken = was_answered && !succeeded;
    int rc = succeeded ? 0 : explain_failure(fanout, err);
    EACH_LEG (leg, fanout) {
        struct copy *copy = leg->copy;
        /* A block that is lost on every copy says nothing against one that is catching up. */
        bool is_alone_at_fault =
            succeeded || (copy->role != ROLE_ACTIVE && !(rc == EBADMSG && leg->outcome.code == rc));
        if (leg_has_failed(leg) && !leg->is_blameless && copy->role != ROLE_ABSENT &&
            is_alone_at_fault) {
            mirror_drop(mirror, copy, leg->outcome.text);
            fanout->drop_version = mirror->roster_version;
        }
        assert(copy->users > 0);
        copy->users--;
    }
    if (rc != ENOTCONN)
        mirror->outage_since = 0;
    else if (!mirror->outage_since)
        mirror->outage_since = now_ms();
    pthread_mutex_unlock(&mirror->lock);
    return rc;
}

void fanout_release(struct fanout *fanout)
{
    pthread_mutex_lock(&fanout->mirror->lock);
    EACH_LEG (leg, fanout) {
        assert(leg->copy->users > 0);
        leg->copy->users--;
    }
    pthread_mutex_unlock(&fanout->mirror->lock);
}
