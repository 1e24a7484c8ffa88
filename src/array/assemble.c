/* Builds an array from whatever the named JBODs say about themselves. Nothing is written until
 * every reason to refuse has been ruled out. */
#include "array/assembly.h"
#include "util/numbers.h"

#include "mirror/snapshots.h"
#include <stdlib.h>

static void survey_one(void *assembly, size_t i)
{
    assembly_survey(assembly, i);
}

static int refuse_unlabelled(const struct assembly *assembly, struct error *err)
{
    bool is_volume = array_is_volume(assembly->array);
    if (is_volume && election_check_not_held(assembly, err))
        return EBUSY;
    for (size_t i = 0; i < assembly->count; i++) {
        const struct finding *finding = &assembly->findings[i];
        if (finding->failure.code)
            return FAIL(err, finding->failure.code, "%s", finding->failure.text);
        if (finding->survey.content == CONTENT_UNREADABLE_LABEL ||
            finding->survey.content == CONTENT_DAMAGED)
            return survey_expect_blank(&finding->survey, address_of(assembly, i), err);
    }
    if (is_volume)
        return FAIL(err, ENXIO, "every member that can be reached is blank");
    const struct address_list *servers = assembly->array->options.servers;
    error_set(err, EINVAL,
              "no member has an array label; to make an array, run: jbodctl create --level=mirror");
    for (size_t i = 0; i < servers->count; i++)
        error_set(err, EINVAL, "%s %s", err->text, servers->items[i].text);
    return EINVAL;
}

/* A JBOD that is busy or refuses the key is not missing: the command line needs correcting. */
static bool is_merely_unreachable(const struct error *failure)
{
    return failure->code != EBUSY && failure->code != EACCES && failure->code != EINVAL &&
           failure->code != ENOTRECOVERABLE;
}

/* Whether the array is being reassembled under a running export. Nobody is there to correct the
 * list of servers, so a JBOD that holds something else is left out, not refused. Nobody has typed a
 * volume's list at all. */
static bool is_in_service(const struct array *array)
{
    return array->writer->is_resuming || array->options.continues || array_is_volume(array);
}

static int check_belongs(const struct assembly *assembly, size_t i, size_t first, struct error *err)
{
    const struct finding *finding = &assembly->findings[i];
    const struct label *label = label_of(assembly, i);
    const char *address = address_of(assembly, i);
    if (finding->failure.code)
        return is_merely_unreachable(&finding->failure) ||
                       (is_in_service(assembly->array) && finding->failure.code != ENOTRECOVERABLE)
                   ? 0
                   : FAIL(err, finding->failure.code, "%s", finding->failure.text);
    if (is_in_service(assembly->array) || finding->survey.content == CONTENT_DAMAGED)
        return 0;
    if (!(label && shape_equal(&label->shape, &assembly->array->shape)) &&
        survey_expect_blank(&finding->survey, address, err))
        return FAIL(err, EEXIST,
                    "%s, so it is foreign to the array of %s; leave it out, and to erase it and "
                    "make it a member run 'jbodctl --control SOCKET add --force %s'",
                    err->text, address_of(assembly, first), address);
    for (size_t j = 0; label && j < i; j++)
        if (label_of(assembly, j) && id_equal(&label_of(assembly, j)->member, &label->member))
            return FAIL(err, EEXIST,
                        "%s is a duplicate of member %s; leave one out ('jbodctl examine %s' shows "
                        "its label)",
                        address, address_of(assembly, j), address);
    return 0;
}

static int check_members(struct assembly *assembly, struct error *err)
{
    const struct writer *writer = assembly->array->writer;
    size_t first = 0;
    while (first < assembly->count &&
           !(label_of(assembly, first) &&
             (!writer->is_resuming ||
              id_equal(&label_of(assembly, first)->shape.array, &writer->handover->array))))
        first++;
    bool all_answered = true;
    for (size_t i = 0; i < assembly->count; i++)
        all_answered &= !assembly->findings[i].failure.code;
    if (first == assembly->count && writer->is_resuming && all_answered) {
        error_set(err, ESTALE, "no member has the array's label any more");
        return handover_refuse(err);
    }
    if (first == assembly->count)
        return refuse_unlabelled(assembly, err);
    assembly->array->shape = label_of(assembly, first)->shape;
    assembly_find_needed(assembly);
    for (size_t i = 0; i < assembly->count; i++)
        if (check_belongs(assembly, i, first, err))
            return err->code;
    return 0;
}

/* A stripe that was stopped while it grew has the size of its smallest part. */
static int open_mirrors(struct assembly *assembly, struct error *err)
{
    struct array *array = assembly->array;
    struct label first;
    if (choose_copies(assembly, 0, &first, err))
        return err->code;
    memcpy(assembly->origins, first.growth.origins, sizeof assembly->origins);
    assembly->needs_majority = first.needs_majority;
    array->shape.copies = first.shape.copies;
    uint32_t count = array->shape.mirrors = first.shape.mirrors;
    struct label *labels = malloc(count * sizeof *labels);
    if (!labels)
        return FAIL_MEMORY(err);
    labels[0] = first;
    if (first.shape.is_volume && !array->writer->read_only)
        labels[0].term = election_next_term(assembly);
    uint64_t smallest = first.data_size;
    int rc = 0;
    for (uint32_t i = 1; i < count && !(rc = choose_copies(assembly, i, &labels[i], err)); i++)
        smallest = min_u64(smallest, labels[i].data_size);
    for (uint32_t i = 0; !rc && i < count; i++) {
        if (array->shape.chunk)
            labels[i].data_size = smallest;
        labels[i].shape.mirrors = count;
        rc = array_open_mirror(array, &labels[i], &array->mirrors[i], err);
    }
    free(labels);
    array->mirror_count = rc ? 0 : count;
    return rc;
}

static int activate_copies(struct assembly *assembly, struct error *err)
{
    struct array *array = assembly->array;
    for (size_t i = 0; i < assembly->count; i++) {
        struct arrival arrival = arrival_of(assembly, i);
        if (assembly->findings[i].standing != STANDING_ACTIVE) {
            if (arrival.is_current) /* This member is about to miss writes, so the next nbdkit must
                                       not rely on it. */
                *arrival.is_current = false;
            continue;
        }
        struct mirror *mirror = array->mirrors[label_of(assembly, i)->mirror];
        if (mirror_activate(mirror, &arrival, err))
            return err->code;
        member_place(array, &array->members[i], mirror, &arrival.member);
        member_load_scrub(array, &array->members[i]);
    }
    return 0;
}

static int check_blank(const struct assembly *assembly, size_t i, struct error *err)
{
    struct array *array = assembly->array;
    const struct member *member = &array->members[i];
    const struct finding *finding = &assembly->findings[i];
    struct mirror *mirror;
    struct id id;
    if (finding->failure.code || finding->survey.content != CONTENT_BLANK || is_in_service(array))
        return 0;
    if (!member->spare && !array_locate(array, &member->address, &mirror, &id))
        return FAIL(err, EINVAL,
                    "%s has no label; name it with spare=, or leave it out and run 'jbodctl "
                    "--control SOCKET add %s'",
                    member->address.text, member->address.text);
    return 0;
}

static int fence(struct assembly *assembly, size_t i, struct error *err)
{
    struct array *array = assembly->array;
    struct finding *finding = &assembly->findings[i];
    struct arrival arrival = arrival_of(assembly, i);
    if (mirror_fence(array->mirrors[finding->survey.label.mirror], &arrival, err))
        return err->code;
    assembly_survey(assembly, i);
    return 0;
}

static bool may_write(const struct assembly *assembly)
{
    bool may = true;
    for (size_t i = 0; i < assembly->count; i++)
        may &= assembly->findings[i].standing != STANDING_ACTIVE ||
               block_has(assembly->array->members[i].remote, BLOCK_WRITABLE);
    return may;
}

static void finish_start(struct assembly *assembly, size_t i)
{
    const struct array *array = assembly->array;
    struct block *remote = array->members[i].remote;
    struct error ignored; /* If the marker cannot be rewritten, a scrub will report it. */
    if (assembly->findings[i].survey.marker_is_damaged)
        header_write_marker(remote, &ignored);
    if (array->writer->retain_size || array->writer->is_resuming || array->shape.copies > 1)
        remote_flush_inheritance(remote);
    remote_note_labelled(remote);
}

/* A member that is in sync and cannot be labelled is as good as missing. */
static int take_over(struct assembly *assembly, struct error *err)
{
    struct array *array = assembly->array;
    bool writes = may_write(assembly), is_volume = array->shape.is_volume;
    bool may_leave_out = array->options.degraded || assembly->needs_majority;
    if (writes && is_volume && election_promise(assembly, err))
        return err->code;
    int rc = 0;
    for (size_t i = 0; writes && (!rc || may_leave_out) && i < assembly->count; i++)
        if (assembly->findings[i].standing >= STANDING_STALE)
            rc = fence(assembly, i, err);
    rc = may_leave_out ? 0 : rc;
    if (!rc && is_volume)
        election_seat(assembly);
    for (size_t i = 0; !rc && i < array->mirror_count; i++) {
        mirror_begin(array->mirrors[i]);
        if (writes)
            rc = mirror_take_over(array->mirrors[i], may_leave_out, err);
    }
    if (rc)
        return FAIL(
            err, rc, "a member that is in sync cannot be labelled (%s); mend it%s", err->text,
            array->shape.copies > 1 && !may_leave_out ? ", or start with degraded=true" : "");
    for (size_t i = 0; writes && i < assembly->count; i++)
        if (assembly->findings[i].standing == STANDING_ACTIVE)
            finish_start(assembly, i);
    /* Finishing a rollback needs a majority, so stale copies must still have their seats. */
    rc = is_volume ? mirror_start_snapshots(array->mirrors[0], writes, err) : 0;
    if (writes && is_volume)
        election_finish(assembly);
    return rc;
}

static void admit_the_rest(struct assembly *assembly)
{
    for (size_t i = 0; i < assembly->count; i++) {
        struct member *member = &assembly->array->members[i];
        struct finding *finding = &assembly->findings[i];
        if (finding->standing == STANDING_ACTIVE || finding->is_seated ||
            (!finding->failure.code &&
             !member_readmit(assembly->array, member, &finding->survey,
                             finding->overruled ? BY_FORCE : BY_ARRAY, &finding->failure)))
            continue;
        /* The operator's source= overruled this JBOD, but the source's roster does not list it, so
         * it is not rebuilt. Ask again without force, for a message that says it has diverged. */
        if (finding->overruled && finding->failure.code == ENOENT &&
            !member_readmit(assembly->array, member, &finding->survey, BY_ARRAY, &finding->failure))
            continue;
        if (!member->spare || finding->failure.code != ENOENT)
            member_complain(assembly->array, member, &finding->failure);
        else if (member->remote)
            member_review_spare(assembly->array, member);
        if (finding->failure.code != EPERM && !member_is_in_use(member)) /* It may have a seat. */
            member_close(assembly->array, member);
    }
}

static void name_members(struct array *array)
{
    const struct array_options *options = &array->options;
    for (size_t i = 0; i < options->servers->count; i++)
        member_new(array, &options->servers->items[i]);
    for (size_t i = 0; i < options->spares->count; i++)
        member_make_spare(array, member_new(array, &options->spares->items[i]));
}

static int check_sources(struct array *array, struct error *err)
{
    const struct array_options *options = &array->options;
    for (size_t i = 0; i < options->sources->count; i++)
        if (!member_find(array, &options->sources->items[i]))
            return FAIL(err, EINVAL, "source %s is not among the servers",
                        options->sources->items[i].text);
    return 0;
}

static int check_salvages(const struct assembly *assembly, struct error *err)
{
    struct array *array = assembly->array;
    for (size_t i = 0; i < array->options.salvages->count; i++) {
        const struct address *address = &array->options.salvages->items[i];
        const struct member *member = member_find(array, address);
        if (!member)
            return FAIL(err, EINVAL, "salvage %s is not among the servers", address->text);
        const struct finding *finding = &assembly->findings[member - array->members];
        if (finding->failure.code)
            return FAIL(err, finding->failure.code, "%s", finding->failure.text);
        if (finding->survey.content != CONTENT_LABEL)
            return FAIL(err, EINVAL, "%s has no label to salvage it by", address->text);
    }
    return 0;
}

static int assemble(struct assembly *assembly, struct error *err)
{
    struct array *array = assembly->array;
    name_members(array);
    workers_run(array->options.workers, assembly->count, survey_one, assembly);
    if (check_salvages(assembly, err) || check_members(assembly, err) || check_sources(array, err))
        return err->code;
    if (array->options.spares->count && array->shape.copies == 1)
        return FAIL(err, EINVAL,
                    "a %s array has no copies to rebuild a spare from; leave out spare=",
                    level_name(array->shape.level));
    if (open_mirrors(assembly, err) || activate_copies(assembly, err))
        return err->code;
    for (size_t i = 0; i < assembly->count; i++)
        if (check_blank(assembly, i, err))
            return err->code;
    struct view *view;
    if (array_open_view(array, array->mirror_count, &view, err))
        return err->code;
    array->view = view;
    array->block.size = view->whole->size;
    if (take_over(assembly, err))
        return err->code;
    if (array->writer->handover)
        array->writer->handover->array = array->shape.array;
    admit_the_rest(assembly);
    assembly_expect_stale(assembly);
    return 0;
}

int array_assemble(const struct array_options *options, struct array **array, struct error *err)
{
    struct assembly *assembly = calloc(1, sizeof *assembly);
    if (!assembly)
        return FAIL_MEMORY(err);
    assembly->count = options->servers->count + options->spares->count;
    int rc = address_list_check(options->servers, options->spares, err);
    if (!rc && !(rc = array_new(options, &assembly->array, err)) && (rc = assemble(assembly, err)))
        block_close(array_block(assembly->array));
    *array = rc ? NULL : assembly->array;
    free(assembly);
    return rc;
}
