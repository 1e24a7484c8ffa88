/* A consistent picture of an array for status, taken without waiting for any server. */
#include "array/internal.h"
#include "util/numbers.h"

#include <stdio.h>

static struct member_report *add_row(struct array_report *report, const char *address,
                                     const struct member *member, const char *state, int mirror)
{
    /* Past the limit, the last row is reused. */
    report->count = min_u64(report->count + 1, COUNT_OF(report->members));
    struct member_report *row = &report->members[report->count - 1];
    *row = (struct member_report){.state = state, .mirror = mirror};
    snprintf(row->address, sizeof row->address, "%s", address);
    row->is_open = member && member->remote;
    if (row->is_open)
        remote_report(member->remote, &row->remote);
    const char *detail = "";
    if (row->is_open &&
        (row->remote.state != REMOTE_UP || row->remote.is_full || row->remote.has_lost_writes))
        detail = row->remote.why.text;
    else if (member && member->complaint.code)
        detail = member->complaint.text;
    snprintf(row->detail, sizeof row->detail, "%s", detail);
    return row;
}

static void explain_absence(struct member_report *row, const struct copy_report *copy,
                            const struct member *member)
{
    char cause[sizeof row->detail];
    memcpy(cause, row->detail, sizeof cause);
    row->dropouts = member ? member->dropouts : 0;
    if (copy->entry.is_failed_by_operator) {
        snprintf(row->detail, sizeof row->detail, "failed by the operator");
    } else if (copy->role == ROLE_ABSENT && !copy->is_seated && row->remote.is_full) {
        row->state = "full";
    } else if (member && member->dropouts > 1 && copy->role == ROLE_ABSENT) {
        int64_t delay_ms = member->retry_at - now_ms();
        snprintf(row->detail, sizeof row->detail,
                 "it keeps dropping out (%u times), so its return is delayed; next try in %.1f "
                 "s%s%.600s",
                 member->dropouts, delay_ms > 0 ? (double)delay_ms / 1000 : 0, *cause ? "; " : "",
                 cause);
    }
}

static const struct member *member_of(const struct array *array, const struct copy_report *copy)
{
    for (const struct member *member = array->members; member < array->members + MAX_JBODS;
         member++)
        if (member->used && (member->mirror ? id_equal(&member->id, &copy->entry.member)
                                            : !strcmp(member->address.text, copy->entry.address)))
            return member;
    return NULL;
}

static const char *state_of(const struct array *array, const struct copy_report *copy,
                            const struct member *member)
{
    bool is_seated_witness = copy->is_seated && copy->entry.state == COPY_WITNESS;
    if (copy->role == ROLE_ABSENT && !is_seated_witness)
        return member && member->mirror ? "faulty" : "missing";
    if (array->writer->deposed)
        return "deposed";
    if (copy->role == ROLE_ACTIVE || is_seated_witness)
        return copy->live ? "active" : "unreachable";
    return "resyncing";
}

/* Whether a copy that is not serving will do so again as soon as its server answers. */
static bool may_return(const struct array *array, const struct copy_report *copy,
                       const struct member *member, const struct member_report *row)
{
    if (!member || array->writer->deposed)
        return false;
    if (copy->role != ROLE_ABSENT || copy->is_seated)
        return row->remote.state != REMOTE_REFUSED && !copy->live;
    if (copy->entry.is_failed_by_operator || array->writer->read_only)
        return false;
    int code = member->complaint.code;
    bool needs_operator =
        code == EEXIST || code == ENOENT || code == ENOSPC || code == EROFS || row->remote.is_full;
    return member->must_retry || !needs_operator;
}

static void report_unplaced(struct array *array, const struct member *member,
                            struct array_report *report)
{
    struct member_report *row = add_row(report, member->address.text, member, "unused", -1);
    row->server = member->server;
    if (!member->spare)
        return;
    struct mirror *mirror;
    struct id replaces;
    row->is_spare = true;
    row->remote.space = member->space;
    row->state = member->silence.code ? "unreachable" : "spare";
    if (member->silence.code)
        snprintf(row->detail, sizeof row->detail, "%s", member->silence.text);
    else if (!member->complaint.code && !array->writer->read_only && !array->writer->deposed)
        report->is_recovering |= array_find_vacancy(array, NO_DEADLINE, &mirror, &replaces);
}

static enum health report_mirror(struct array *array, int index, bool shown[MAX_JBODS],
                                 struct array_report *report)
{
    struct mirror_report mirror;
    mirror_report(array->mirrors[index], &mirror);
    report->shape.copies = mirror.wanted_copies;
    report->resync_total += mirror.resync_total;
    report->resync_left += mirror.resync_left;
    report->resync_copied += mirror.resync_copied;
    if (mirror.resync_left_ms > report->resync_left_ms)
        report->resync_left_ms = mirror.resync_left_ms;
    if (mirror.hold_up.code)
        report->hold_up = mirror.hold_up;
    for (const struct copy_report *copy = mirror.copies; copy < mirror.copies + mirror.count;
         copy++) {
        const struct member *member = member_of(array, copy);
        if (member)
            shown[member - array->members] = true;
        struct member_report *row =
            add_row(report, copy->entry.address, member, state_of(array, copy, member), index);
        row->is_witness = copy->entry.state == COPY_WITNESS;
        row->server = copy->entry.server;
        explain_absence(row, copy, member);
        report->is_recovering |= may_return(array, copy, member, row);
    }
    return mirror.health;
}

void array_report(struct array *array, struct array_report *report)
{
    bool shown[MAX_JBODS] = {0};
    memset(report, 0, offsetof(struct array_report, members));
    report->shape = array->shape;
    pthread_mutex_lock(&array->lock);
    for (int i = 0; i < (int)array->mirror_count; i++) {
        enum health state = report_mirror(array, i, shown, report);
        report->is_resyncing |= state == HEALTH_RESYNCING;
        report->state = state > report->state ? state : report->state;
    }
    for (size_t i = 0; i < MAX_JBODS; i++) {
        const struct member *member = &array->members[i];
        if (member->used && !shown[i] && !member->mirror)
            report_unplaced(array, member, report);
    }
    pthread_mutex_unlock(&array->lock);
}
