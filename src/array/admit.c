/* Decides whether a JBOD that has begun to answer may join the array, and as which copy. */
#include "array/create.h"
#include "array/internal.h"
#include "label/lineage.h"

/* A mirror that was made from one JBOD has all of that JBOD's size. So a new member of the same
 * size has its server keep the header too. */
static int make_room_for_header(struct array *array, struct member *member, struct mirror *mirror,
                                struct error *err)
{
    static const uint8_t BLANK[HEADER_SIZE];
    struct survey unused;
    bool needs_header;
    if (create_check_room(member->remote, member->address.text, array->shape.data_offset,
                          mirror_block(mirror)->size, &needs_header, err))
        return err->code;
    if (!needs_header || !block_has(member->remote, BLOCK_WRITABLE))
        return 0;
    int rc = remote_prepend(member->remote, BLANK, sizeof BLANK, err);
    member_close(array, member);
    return rc ? rc : member_survey(array, member, &unused, err);
}

/* The room that a copy in sync takes, or UINT64_MAX if no server says. */
static uint64_t room_of_data(struct array *array, struct mirror *mirror)
{
    struct mirror_report copies;
    uint64_t least = UINT64_MAX;
    mirror_report(mirror, &copies);
    for (const struct member *member = array->members; member < array->members + MAX_JBODS;
         member++) {
        struct remote_report report;
        if (!member->used || member->mirror != mirror || !member->remote)
            continue;
        remote_report(member->remote, &report);
        for (size_t i = 0; i < copies.count; i++)
            if (id_equal(&copies.copies[i].entry.member, &member->id) &&
                copies.copies[i].role == ROLE_ACTIVE && report.space.knows_free)
                least = min_u64(least, report.space.used_bytes);
    }
    return least;
}

/* A full member may return if the others have been trimmed to less than it holds. */
static int check_room(struct array *array, struct member *member, struct mirror *mirror,
                      struct arrival *arrival, struct error *err)
{
    struct remote_report own;
    remote_report(member->remote, &own);
    uint64_t needed = room_of_data(array, mirror);
    bool is_known = arrival->survey && own.space.knows_free && needed != UINT64_MAX;
    /* These figures are some seconds old, and a pool's room is shared, so it is never relied on. */
    arrival->is_cramped =
        (arrival->survey && array->shape.is_volume) || (is_known && own.space.free_bytes < needed);
    return remote_check_room(member->remote, is_known && needed + MIB <= own.space.used_bytes, err);
}

static int join_as(struct array *array, struct member *member, struct mirror *mirror,
                   struct arrival arrival, bool as_witness, struct error *err)
{
    if (!as_witness && check_room(array, member, mirror, &arrival, err))
        return err->code;
    if (!as_witness && !arrival.survey && make_room_for_header(array, member, mirror, err))
        return err->code;
    arrival.server = member->server;
    arrival.disk = member->remote;
    arrival.address = member->address.text;
    arrival.is_current = member_current_flag(array, member);
    int rc = (as_witness ? mirror_admit_witness : mirror_join)(mirror, &arrival, err);
    bool may_be_seated = as_witness || rc == EINPROGRESS;
    if (rc && may_be_seated && mirror_uses(mirror, member->remote))
        member_place(array, member, mirror, &arrival.member);
    if (rc && may_be_seated)
        return rc;
    if (rc) {
        /* A request may have picked the disk up during the attempt. */
        while (mirror_uses(mirror, member->remote))
            sleep_ms(10);
        struct remote_report report;
        remote_report(member->remote, &report);
        return report.is_full ? FAIL_WITHIN(err, "%s is full", member->address.text)
                              : error_nonzero(err->code);
    }
    member_place(array, member, mirror, &arrival.member);
    member_store_scrub(array, member);
    remote_note_labelled(member->remote);
    routine_wake(&array->worker);
    return 0;
}

static int join(struct array *array, struct member *member, struct mirror *mirror,
                struct arrival arrival, struct error *err)
{
    bool as_witness = mirror_has_witness(mirror, &arrival.member) ||
                      mirror_has_witness(mirror, &arrival.replaces);
    return join_as(array, member, mirror, arrival, as_witness, err);
}

int member_enlist_witness(struct array *array, struct member *member, struct error *err)
{
    return join_as(array, member, array->mirrors[0], (struct arrival){.member = id_random()}, true,
                   err);
}

int member_enlist(struct array *array, struct member *member, struct mirror *mirror,
                  const struct id *replaces, struct error *err)
{
    return join(array, member, mirror,
                (struct arrival){.member = id_random(), .replaces = *replaces}, err);
}

/* A member that the operator failed returns only by a command. Meanwhile it stays claimed, so that
 * no other writer takes it. */
static int check_not_failed(struct array *array, struct member *member, struct mirror *mirror,
                            const struct id *id, enum asker asker, struct error *err)
{
    struct label current;
    mirror_label(mirror, &current);
    const struct roster_entry *entry = label_find(&current, id);
    if (asker != BY_ARRAY || !entry || !entry->is_failed_by_operator)
        return 0;
    member_place(array, member, mirror, id);
    return FAIL(
        err, EPERM,
        "%s was failed by the operator; to bring it back, run 'jbodctl --control SOCKET add %s'",
        member->address.text, member->address.text);
}

bool array_has_part(struct array *array, const struct label *label)
{
    struct label first;
    mirror_label(array->mirrors[0], &first);
    return label->mirror < array->mirror_count &&
           label->growth.origin == first.growth.origins[label->mirror];
}

/* A member that was away when this writer started may have any label. Under the majority rule it
 * still shows a successor: by its term, or by a promise while this writer has lost its majority. */
static bool shows_successor(struct member *member, struct mirror *mirror,
                            const struct survey *survey, enum asker asker, struct error *err)
{
    struct label current;
    struct mirror_report report;
    mirror_label(mirror, &current);
    mirror_report(mirror, &report);
    if (current.needs_majority &&
        (survey->label.term > current.term ||
         (survey->promise.term > current.term && report.health == HEALTH_FAILED)))
        return FAIL(err, EOWNERDEAD, "another writer has started on it");
    return asker != BY_FORCE && member->mirror == mirror &&
           member_recognise(member, survey, err) == EOWNERDEAD;
}

static int readmit_labelled(struct array *array, struct member *member, const struct survey *survey,
                            enum asker asker, struct error *err)
{
    const char *address = member->address.text;
    if (!array_has_part(array, &survey->label))
        return FAIL(
            err, ENOENT,
            "%s is left from a growth that did not finish, and is not in use; to append it, "
            "run 'jbodctl --control SOCKET grow %s'",
            address, address);
    struct mirror *mirror = array->mirrors[survey->label.mirror];
    if (shows_successor(member, mirror, survey, asker, err)) {
        error_prepend(err, "%s", address);
        writer_depose(array->writer, address, err);
        return err->code;
    }
    pthread_mutex_lock(&array->lock);
    member->met = (struct ancestor){survey->label.writer, survey->label.events};
    pthread_mutex_unlock(&array->lock);
    struct label current;
    mirror_label(mirror, &current);
    enum lineage lineage = lineage_judge(&current, &survey->label);
    if (lineage == LINEAGE_DIVERGED && asker != BY_FORCE)
        return FAIL(err, EEXIST,
                    "%s has diverged from the array and is left alone; to discard its writes, run "
                    "'jbodctl --control SOCKET add --force %s'",
                    address, address);
    if (!label_find(&current, &survey->label.member) && array->shape.is_volume)
        return FAIL(err, ENOENT, "%s is no longer a member; 'jbodctl pool repair' frees its room",
                    address);
    if (!label_find(&current, &survey->label.member))
        return FAIL(err, ENOENT,
                    "%s is no longer a member and is left alone; drop it from server=, or to "
                    "overwrite it run 'jbodctl --control SOCKET add %s'",
                    address, address);
    if (check_not_failed(array, member, mirror, &survey->label.member, asker, err))
        return err->code;
    struct arrival arrival = {.survey = survey,
                              .member = survey->label.member,
                              .has_forgotten = lineage != LINEAGE_KNOWN,
                              .rebuild = lineage != LINEAGE_KNOWN || member->distrusted ||
                                         remote_is_modified(member->remote) ||
                                         survey->label.region_size != current.region_size};
    return join(array, member, mirror, arrival, err);
}

int member_readmit(struct array *array, struct member *member, const struct survey *survey,
                   enum asker asker, struct error *err)
{
    const char *address = member->address.text;
    if (survey->content == CONTENT_LABEL && shape_equal(&survey->label.shape, &array->shape))
        return readmit_labelled(array, member, survey, asker, err);
    struct mirror *mirror;
    struct arrival arrival = {0};
    bool is_known = array_locate(array, &member->address, &mirror, &arrival.member);
    if (asker != BY_FORCE && !(is_known && survey->content == CONTENT_DAMAGED) &&
        survey_expect_blank(survey, address, err))
        return FAIL(
            err, EEXIST,
            "%s, and is left alone; to erase it, run 'jbodctl --control SOCKET add --force %s'",
            err->text, address);
    if (!is_known)
        return FAIL(
            err, ENOENT,
            "%s has no label; name it with spare=, or run 'jbodctl --control SOCKET add %s'",
            address, address);
    if (check_not_failed(array, member, mirror, &arrival.member, asker, err))
        return err->code;
    return join(array, member, mirror, arrival, err);
}

static bool is_being_replaced(const struct mirror_report *report, const struct id *member)
{
    for (size_t i = 0; i < report->count; i++)
        if (id_equal(&report->copies[i].entry.replaces, member))
            return true;
    return false;
}

bool array_find_vacancy(struct array *array, int64_t before, struct mirror **mirror,
                        struct id *replaces)
{
    for (size_t i = 0; i < array->mirror_count; i++) {
        struct mirror_report report;
        *mirror = array->mirrors[i];
        *replaces = (struct id){0};
        mirror_report(*mirror, &report);
        size_t expected = 0; /* Copies that work, or may yet return. */
        for (const struct copy_report *copy = report.copies; copy < report.copies + report.count;
             copy++) {
            bool gone = copy->role == ROLE_ABSENT && copy->absent_since <= before;
            if (is_being_replaced(&report, &copy->entry.member) ||
                copy->entry.state == COPY_WITNESS)
                continue;
            expected += !gone;
            if (gone)
                *replaces = copy->entry.member;
        }
        if (expected < report.wanted_copies)
            return true;
    }
    return false;
}
