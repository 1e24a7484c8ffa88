/* Sends one operation to several copies, and judges those that fail it. */
#include "mirror/internal.h"

enum { MAX_ONE_THREAD_WRITE = 256 * KIB };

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
        leg->asked = leg->excused = leg->is_damaged = false;
        copy->users++;
    }
}

void fanout_gather(struct fanout *fanout, struct mirror *mirror, enum role least)
{
    pthread_mutex_lock(&mirror->lock);
    fanout_gather_locked(fanout, mirror, least);
    pthread_mutex_unlock(&mirror->lock);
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

/* Each copy's wait for its reply is spent sending to the next. The last reply is awaited first, so
 * an active copy that is still to be heard is the alternative to a later one. */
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

/* Waking a thread for each copy costs more than sending a small write. A classic JBOD's pipeline
 * leaves no time in between, and a sync may take long, so those get a thread regardless. */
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

/* A disk's own error must be reported. Failing that, an unreachable copy is worth waiting for,
 * even if another has only a damaged block to offer. */
static int precedence(const struct leg *leg)
{
    int code = leg->outcome.code;
    return code == ESTALE ? 0 : leg->excused ? 1 : code == ENOTCONN ? 2 : code == EREMOTEIO ? 4 : 3;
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
    EACH_LEG (leg, fanout)
        succeeded |= leg->asked && !leg->outcome.code && leg->copy->role == ROLE_ACTIVE;
    int rc = succeeded ? 0 : explain_failure(fanout, err);
    EACH_LEG (leg, fanout) {
        struct copy *copy = leg->copy;
        /* A block that is lost on every copy says nothing against one that is catching up. */
        bool is_alone_at_fault =
            succeeded || (copy->role != ROLE_ACTIVE && !(rc == EBADMSG && leg->outcome.code == rc));
        if (leg_has_failed(leg) && !leg->excused && copy->role != ROLE_ABSENT && is_alone_at_fault)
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
