/* Builds an array from whatever the named JBODs say about themselves. Nothing is written until
 * every reason to refuse has been ruled out. */
#include "array/internal.h"
#include "block/spread.h"
#include "label/lineage.h"
#include "util/parse.h"

#include <stdio.h>
#include <stdlib.h>

/* About array->members[i]. */
struct finding {
    struct error failure; /* Its code is 0 if the survey is valid. */
    struct survey survey;
    bool active;
    bool overruled; /* It has diverged, and the operator chose another. */
};

struct assembly {
    struct array *array;
    size_t count;
    struct finding findings[MAX_JBODS];
};

static const char *address_of(const struct assembly *assembly, size_t i)
{
    return assembly->array->members[i].address.text;
}

static const struct label *label_of(const struct assembly *assembly, size_t i)
{
    const struct finding *finding = &assembly->findings[i];
    return !finding->failure.code && finding->survey.content == CONTENT_LABEL
               ? &finding->survey.label
               : NULL;
}

static void survey_one(void *context, size_t i)
{
    struct assembly *assembly = context;
    struct finding *finding = &assembly->findings[i];
    finding->failure.code = member_survey(assembly->array, &assembly->array->members[i],
                                          &finding->survey, &finding->failure);
}

static int refuse_unlabelled(const struct assembly *assembly, struct error *err)
{
    for (size_t i = 0; i < assembly->count; i++) {
        const struct finding *finding = &assembly->findings[i];
        if (finding->failure.code)
            return FAIL(err, finding->failure.code, "%s", finding->failure.text);
        if (finding->survey.content == CONTENT_UNREADABLE_LABEL)
            return survey_expect_blank(&finding->survey, address_of(assembly, i), err);
    }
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
    return failure->code != EBUSY && failure->code != EACCES && failure->code != EINVAL;
}

static int check_belongs(const struct assembly *assembly, size_t i, size_t first, struct error *err)
{
    const struct finding *finding = &assembly->findings[i];
    const struct label *label = label_of(assembly, i);
    const char *address = address_of(assembly, i);
    if (finding->failure.code)
        return is_merely_unreachable(&finding->failure)
                   ? 0
                   : FAIL(err, finding->failure.code, "%s", finding->failure.text);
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
    size_t first = 0;
    while (first < assembly->count && !label_of(assembly, first))
        first++;
    if (first == assembly->count)
        return refuse_unlabelled(assembly, err);
    assembly->array->shape = label_of(assembly, first)->shape;
    for (size_t i = 0; i < assembly->count; i++)
        if (check_belongs(assembly, i, first, err))
            return err->code;
    return 0;
}

static const struct label *label_in(const struct assembly *assembly, size_t i, uint32_t mirror)
{
    const struct label *label = label_of(assembly, i);
    return label && label->mirror == mirror ? label : NULL;
}

/* Returns a member that has diverged from `newest`, or assembly->count. */
static size_t find_diverged(const struct assembly *assembly, const struct label *newest)
{
    size_t i = 0;
    for (; i < assembly->count; i++) {
        const struct label *label = label_in(assembly, i, newest->mirror);
        if (label && label != newest && lineage_judge(newest, label) == LINEAGE_DIVERGED)
            break;
    }
    return i;
}

/* Returns NULL unless the i-th source is a labelled member of that mirror. */
static const struct label *label_of_source(const struct assembly *assembly, size_t i,
                                           uint32_t mirror)
{
    struct array *array = assembly->array;
    const struct member *member = member_find(array, &array->options.sources->items[i]);
    return member ? label_in(assembly, (size_t)(member - array->members), mirror) : NULL;
}

static const struct label *find_source(struct assembly *assembly, uint32_t mirror)
{
    for (size_t i = 0; i < assembly->array->options.sources->count; i++) {
        const struct label *label = label_of_source(assembly, i, mirror);
        if (label && label_is_in_sync(label))
            return label;
    }
    return NULL;
}

static int refuse_missing(const struct assembly *assembly, struct error *err)
{
    for (size_t i = 0; i < assembly->count; i++)
        if (assembly->findings[i].failure.code && !assembly->array->members[i].spare)
            return FAIL(err, ENXIO, "%s (%s)", err->text, assembly->findings[i].failure.text);
    return ENXIO;
}

/* Going on would overwrite the very member that the operator asked to keep. */
static int check_sources_are_current(const struct assembly *assembly, const struct label *newest,
                                     struct error *err)
{
    const struct address_list *sources = assembly->array->options.sources;
    for (size_t i = 0; i < sources->count; i++) {
        const struct label *label = label_of_source(assembly, i, newest->mirror);
        const struct roster_entry *entry = label ? label_find(newest, &label->member) : NULL;
        if (label && (!entry || entry->state != COPY_IN_SYNC))
            return FAIL(err, EINVAL,
                        "source %s is only behind the others, and has no writes of its own to "
                        "keep; leave out source=",
                        sources->items[i].text);
    }
    return 0;
}

static int choose_newest(struct assembly *assembly, uint32_t mirror, const struct label **newest,
                         struct error *err)
{
    size_t best = 0;
    *newest = NULL;
    for (size_t i = 0; i < assembly->count; i++) {
        const struct label *label = label_in(assembly, i, mirror);
        if (label && (!*newest || label->events > (*newest)->events)) {
            *newest = label;
            best = i;
        }
    }
    if (!*newest) {
        error_set(err, ENXIO, "this %s array lacks part %u of %u; list every member with server=",
                  level_name(assembly->array->shape.level), mirror + 1,
                  assembly->array->shape.mirrors);
        return error_nonzero(refuse_missing(assembly, err));
    }
    size_t rival = find_diverged(assembly, *newest);
    if (rival == assembly->count)
        return check_sources_are_current(assembly, *newest, err);
    if (!(*newest = find_source(assembly, mirror)))
        return FAIL(err, EEXIST,
                    "%s and %s have diverged: each may hold writes that the other lacks; keep one "
                    "and rebuild the other by adding source=%s or source=%s",
                    address_of(assembly, best), address_of(assembly, rival),
                    address_of(assembly, best), address_of(assembly, rival));
    for (size_t i = 0; i < assembly->count; i++)
        assembly->findings[i].overruled |= label_in(assembly, i, mirror) != NULL;
    return 0;
}

/* Returns the finding that holds `entry` as the newest label describes it, or assembly->count. */
static size_t find_current(const struct assembly *assembly, const struct label *newest,
                           const struct roster_entry *entry)
{
    size_t i = 0;
    for (; i < assembly->count; i++) {
        const struct label *label = label_in(assembly, i, newest->mirror);
        if (label && id_equal(&label->member, &entry->member) &&
            lineage_judge(newest, label) == LINEAGE_KNOWN)
            break;
    }
    return i;
}

static int activate_copies(struct assembly *assembly, const struct label *newest, bool was_chosen,
                           struct error *err)
{
    struct array *array = assembly->array;
    struct mirror *mirror = array->mirrors[newest->mirror];
    const struct roster_entry *missing = NULL;
    size_t active = 0;
    for (const struct roster_entry *entry = newest->roster;
         entry < newest->roster + newest->roster_size; entry++) {
        size_t i = find_current(assembly, newest, entry);
        if (entry->state != COPY_IN_SYNC)
            continue;
        if (i == assembly->count) {
            missing = entry;
            continue;
        }
        struct arrival arrival = {array->members[i].remote, address_of(assembly, i),
                                  &assembly->findings[i].survey, .member = entry->member};
        if (mirror_activate(mirror, &arrival, err))
            return err->code;
        member_place(array, &array->members[i], mirror, &entry->member);
        assembly->findings[i].active = true;
        active++;
    }
    if (active && (!missing || array->options.degraded || was_chosen))
        return 0;
    if (active)
        error_set(err, ENXIO,
                  "member %s was last known in sync but is missing or blank, so the others may be "
                  "stale; bring it back, or start with degraded=true",
                  missing->address);
    else
        error_set(err, ENXIO, "only stale members are present; bring back %s, which is in sync",
                  missing ? missing->address : "the member");
    return refuse_missing(assembly, err);
}

static int assemble_mirror(struct assembly *assembly, uint32_t index, struct error *err)
{
    struct array *array = assembly->array;
    const struct label *newest;
    int rc = choose_newest(assembly, index, &newest, err);
    if (rc)
        return rc;
    bool was_chosen = false;
    for (size_t i = 0; i < assembly->count; i++)
        was_chosen |= label_in(assembly, i, index) && assembly->findings[i].overruled;
    struct mirror_options options = {array->options.remote.reconnect_ms, array->options.pool,
                                     array->options.remote.log, &array->member_changes};
    if ((rc = mirror_open(newest, &options, &array->mirrors[index], err)))
        return rc;
    if (array->shape.chunk && newest->data_size != mirror_block(array->mirrors[0])->size)
        return FAIL(err, EINVAL, "the labels disagree about the size of the stripe");
    return activate_copies(assembly, newest, was_chosen, err);
}

static int check_blank(const struct assembly *assembly, size_t i, struct error *err)
{
    struct array *array = assembly->array;
    const struct member *member = &array->members[i];
    const struct finding *finding = &assembly->findings[i];
    struct mirror *mirror;
    struct id id;
    if (finding->failure.code || finding->survey.content != CONTENT_BLANK)
        return 0;
    if (!member->spare && !array_locate(array, &member->address, &mirror, &id))
        return FAIL(err, EINVAL,
                    "%s has no label; name it with spare=, or leave it out and run 'jbodctl "
                    "--control SOCKET add %s'",
                    member->address.text, member->address.text);
    for (size_t m = 0; member->spare && m < array->shape.mirrors; m++) {
        uint64_t needed = array->shape.data_offset + mirror_block(array->mirrors[m])->size;
        if (member->remote->size < needed)
            return FAIL(err, EINVAL, "spare %s is too small: a member needs %s; leave it out",
                        member->address.text, size_format(needed).text);
    }
    return 0;
}

static void admit_the_rest(struct assembly *assembly)
{
    for (size_t i = 0; i < assembly->count; i++) {
        struct member *member = &assembly->array->members[i];
        struct finding *finding = &assembly->findings[i];
        if (finding->active ||
            (!finding->failure.code && !member_readmit(assembly->array, member, &finding->survey,
                                                       finding->overruled, &finding->failure)))
            continue;
        if (!member->spare || finding->failure.code != ENOENT)
            member_complain(assembly->array, member, &finding->failure);
        member_close(assembly->array, member);
    }
}

static int assemble(struct assembly *assembly, struct error *err)
{
    struct array *array = assembly->array;
    const struct array_options *options = &array->options;
    for (size_t i = 0; i < options->servers->count; i++)
        member_new(array, &options->servers->items[i]);
    for (size_t i = 0; i < options->spares->count; i++)
        member_new(array, &options->spares->items[i])->spare = true;
    assembly->count = options->servers->count + options->spares->count;
    for (size_t i = 0; i < options->sources->count; i++)
        if (!member_find(array, &options->sources->items[i]))
            return FAIL(err, EINVAL, "source %s is not among the servers",
                        options->sources->items[i].text);
    workers_run(options->pool, assembly->count, survey_one, assembly);

    int rc = check_members(assembly, err);
    if (!rc && options->spares->count && array->shape.copies == 1)
        rc = FAIL(err, EINVAL, "a %s array has no copies to rebuild a spare from; leave out spare=",
                  level_name(array->shape.level));
    struct block *row[MAX_MEMBERS];
    for (uint32_t i = 0; !rc && i < array->shape.mirrors; i++)
        if (!(rc = assemble_mirror(assembly, i, err)))
            row[i] = mirror_block(array->mirrors[i]);
    for (size_t i = 0; !rc && i < assembly->count; i++)
        rc = check_blank(assembly, i, err);
    if (rc || (rc = spread_open(row, array->shape.mirrors, array->shape.chunk, options->pool,
                                &array->spread, err)))
        return rc;
    array->block.size = array->spread->size;
    for (uint32_t i = 0; i < array->shape.mirrors; i++)
        mirror_begin(array->mirrors[i]);
    admit_the_rest(assembly);
    return 0;
}

int array_assemble(const struct array_options *options, struct array **array, struct error *err)
{
    struct assembly *assembly = calloc(1, sizeof *assembly);
    if (!assembly)
        return FAIL_MEMORY(err);
    int rc = address_list_check(options->servers, options->spares, err);
    if (!rc && !(rc = array_new(options, &assembly->array, err)) && (rc = assemble(assembly, err)))
        block_close(array_block(assembly->array));
    *array = rc ? NULL : assembly->array;
    free(assembly);
    return rc;
}
