/* The list of JBODs that the operator has named, and their connections. */
#include "array/internal.h"
#include "link/extension.h"
#include "link/open.h"
#include "transport/tcp.h"

struct member *member_new(struct array *array, const struct address *address)
{
    for (struct member *member = array->members; member < array->members + MAX_JBODS; member++) {
        if (member->used)
            continue;
        pthread_mutex_lock(&array->lock);
        *member = (struct member){.array = array,
                                  .used = true,
                                  .address = *address,
                                  .slot = handover_take_slot(array->writer->handover, address)};
        pthread_mutex_unlock(&array->lock);
        return member;
    }
    return NULL;
}

struct member *member_find(struct array *array, const struct address *address)
{
    for (struct member *member = array->members; member < array->members + MAX_JBODS; member++)
        if (member->used && tcp_same_endpoint(&member->address, address))
            return member;
    return NULL;
}

void member_close(struct array *array, struct member *member)
{
    pthread_mutex_lock(&array->lock);
    struct block *remote = member->remote;
    member->remote = NULL;
    pthread_mutex_unlock(&array->lock);
    block_close(remote);
}

void member_forget(struct array *array, struct member *member)
{
    member_close(array, member);
    pthread_mutex_lock(&array->lock);
    member->used = false;
    handover_free_slot(member->slot);
    pthread_mutex_unlock(&array->lock);
}

int member_recognise(struct member *member, const struct survey *survey, struct error *err)
{
    pthread_mutex_lock(&member->array->lock);
    struct mirror *mirror = member->mirror;
    struct id id = member->id;
    struct ancestor met = member->met;
    pthread_mutex_unlock(&member->array->lock);
    int rc = mirror ? mirror_recognise(mirror, &id, survey, err) : 0;
    bool was_met = rc == EOWNERDEAD && survey->label.writer == met.writer &&
                   survey->label.events == met.events;
    return was_met ? 0 : rc;
}

static bool has_other_active_copy(struct mirror *mirror, const struct id *member)
{
    struct mirror_report report;
    mirror_report(mirror, &report);
    for (const struct copy_report *copy = report.copies; copy < report.copies + report.count;
         copy++)
        if (copy->role == ROLE_ACTIVE && copy->live && !id_equal(&copy->entry.member, member))
            return true;
    return false;
}

static bool is_last_active_copy(struct mirror *mirror, const struct id *member)
{
    struct mirror_report report;
    bool is_active = false;
    mirror_report(mirror, &report);
    for (size_t i = 0; i < report.count; i++)
        is_active |= report.copies[i].role == ROLE_ACTIVE &&
                     id_equal(&report.copies[i].entry.member, member);
    return is_active && !has_other_active_copy(mirror, member);
}

static bool is_later_term(struct mirror *mirror, uint64_t term)
{
    struct label label;
    mirror_label(mirror, &label);
    return label.needs_majority && term > label.term;
}

/* The remote's judge, which looks at the label of a member that has reconnected. It runs on the
 * remote's connector thread. */
static int judge(void *context, struct block *jbod, struct error *err)
{
    struct member *member = context;
    pthread_mutex_lock(&member->array->lock);
    struct mirror *mirror = member->mirror;
    struct id id = member->id;
    struct address address = member->address;
    pthread_mutex_unlock(&member->array->lock);
    struct survey survey;
    if (!mirror)
        return 0;
    if (header_read(jbod, &survey, err))
        return err->code;
    /* Its disk may have come back blank. If the server was quick, the mirror never dropped it. */
    if (survey.content == CONTENT_DAMAGED && has_other_active_copy(mirror, &id))
        return FAIL(err, ESTALE, "%s has come back damaged: %s", address.text, survey.why.text);
    if (member_recognise(member, &survey, err))
        return FAIL_WITHIN(err, "%s no longer holds the same data", address.text);
    /* A start that got no further than its promise still bars this writer from the copy. If that is
     * the last one, holding on to the other voters would only keep every standby out. */
    if (survey.content == CONTENT_LABEL && is_later_term(mirror, survey.promise.term) &&
        is_last_active_copy(mirror, &id))
        return FAIL(err, EOWNERDEAD, "another writer has begun to start on %s", address.text);
    return 0;
}

void member_look_for_successor(struct array *array, const struct member *member)
{
    struct target target = array->options.remote.target;
    struct link *link;
    struct survey survey;
    struct error why;
    target.address = member->address;
    if (!array->writer->needs_majority ||
        link_open(&target, true, &array->monitor.stopping, &link, &why))
        return;
    bool has_found = !header_read(&link->block, &survey, &why) && survey.content == CONTENT_LABEL &&
                     shape_equal(&survey.label.shape, &array->shape) &&
                     is_later_term(array->mirrors[0], survey.label.term);
    block_close(&link->block);
    if (!has_found)
        return;
    error_set(&why, EOWNERDEAD, "%s: another writer has started on it", member->address.text);
    writer_depose(array->writer, member->address.text, &why);
}

int member_open(struct array *array, struct member *member, struct error *err)
{
    struct remote_options options = array->options.remote;
    options.target.address = member->address;
    options.reconnect_ms = 0;
    options.slot = member->slot;
    options.judge = judge;
    options.judge_context = member;
    struct block *remote;
    if (remote_open(&options, &array->monitor.stopping, &remote, err))
        return error_nonzero(err->code);
    if (array->worker.running && remote_start(remote, err)) {
        block_close(remote);
        return error_nonzero(err->code);
    }
    pthread_mutex_lock(&array->lock);
    member->remote = remote;
    member->server = remote_server(remote);
    pthread_mutex_unlock(&array->lock);
    return 0;
}

static int refuse_stranger(const struct member *member, struct error *err)
{
    return FAIL(err, ENOENT,
                "%s is no longer the member that the labels list there, and is left alone",
                member->address.text);
}

int member_survey(struct array *array, struct member *member, struct survey *survey,
                  struct error *err)
{
    if (member->remote) {
        struct remote_report report;
        remote_report(member->remote, &report);
        if (report.state == REMOTE_REFUSED) {
            member->distrusted = true;
            member_close(array, member);
        } else if (report.state == REMOTE_UP) {
            block_flush(member->remote,
                        err); /* A remote that has lost writes refuses reads until a flush has
                                 failed. No client needs that error: this member is out of service,
                                 and the bitmap covers what it lost. */
            remote_refresh_capacity(member->remote, err); /* The survey meets any failure too. */
            remote_resize(member->remote, remote_capacity(member->remote));
        }
    }
    int rc = member->remote ? 0 : member_open(array, member, err);
    /* Such a JBOD is named at its other address, and has been found not to be the one sought. */
    if (rc && !id_is_none(&member->sought) && extension_link_is_duplicate(err))
        return refuse_stranger(member, err);
    if (rc)
        return rc;
    bool is_witness = array_is_volume(array) && member->remote->size == VOLUME_HEADER_SIZE;
    if (id_is_none(&member->sought))
        return (is_witness ? header_survey_witness : header_survey)(member->remote, survey, err);
    if (header_read(member->remote, survey, err))
        return err->code;
    if (survey->content == CONTENT_LABEL && id_equal(&survey->label.member, &member->sought))
        return 0;
    member_close(array, member);
    return refuse_stranger(member, err);
}

void member_place(struct array *array, struct member *member, struct mirror *mirror,
                  const struct id *id)
{
    pthread_mutex_lock(&array->lock);
    /* If this copy was known under another address, that entry no longer stands for it. */
    for (struct member *other = array->members; other < array->members + MAX_JBODS; other++)
        if (other != member && other->mirror == mirror && id_equal(&other->id, id))
            other->id = id_random();
    member->mirror = mirror;
    member->id = *id;
    member->scrub_sequence = 0;
    member->sought = (struct id){0};
    member->spare = member->distrusted = false;
    member->complaint.code = 0;
    if (member->slot)
        member->slot->spare = false;
    pthread_mutex_unlock(&array->lock);
}

void member_complain(struct array *array, struct member *member, const struct error *problem)
{
    /* The remote has already logged that it is down. */
    if (problem->code && problem->code != member->complaint.code && problem->code != ENOTCONN)
        log_line(array->writer->log, "%s", problem->text);
    pthread_mutex_lock(&array->lock);
    member->complaint = *problem;
    pthread_mutex_unlock(&array->lock);
}

atomic_bool *member_current_flag(struct array *array, const struct member *member)
{
    struct handover *handover = array->writer->handover;
    return member->slot ? &handover->is_current[member->slot - handover->slots] : NULL;
}

bool member_is_in_use(const struct member *member)
{
    return member->mirror && member->remote && mirror_uses(member->mirror, member->remote);
}

/* A pool server is known by its id, under any address. If the roster lacks that id, it may be a new
 * server in the place of the old. `member` is optional. */
static bool is_at(const struct label *label, size_t index, const struct member *member,
                  const struct address *address)
{
    for (size_t i = 0; member && !id_is_none(&member->server) && i < label->roster_size; i++)
        if (id_equal(&label->roster[i].server, &member->server))
            return i == index;
    return strncmp(label->roster[index].address, address->text, LABEL_ADDRESS_SIZE - 1) == 0;
}

bool array_locate(struct array *array, const struct address *address, struct mirror **mirror,
                  struct id *id)
{
    const struct member *member = member_find(array, address);
    for (size_t i = 0; i < array->mirror_count; i++) {
        struct label label;
        *mirror = array->mirrors[i];
        mirror_label(*mirror, &label);
        for (size_t j = 0; j < label.roster_size; j++) {
            *id = label.roster[j].member;
            if (member && member->mirror ? id_equal(id, &member->id)
                                         : is_at(&label, j, member, address))
                return true;
        }
    }
    return false;
}

int array_find_place(struct array *array, const struct address *address, struct mirror **mirror,
                     struct id *id, struct error *err)
{
    if (array_locate(array, address, mirror, id))
        return 0;
    const struct member *known = member_find(array, address);
    return FAIL(err, ENOENT, "%s is not a member; %s", address->text,
                known ? "it is a spare or unused, and 'remove' drops it" : "status lists them");
}
