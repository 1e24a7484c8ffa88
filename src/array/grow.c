/* Enlarges an array in service. New space is zeroed on every copy before any label mentions it.
 *
 * A stripe has the size of its smallest part, so it has grown once its last part has. A linear
 * array's parts must not move, so new space goes at its end, as extras; it has grown once its
 * first part's label lists them. Either way a crash leaves the old size or the new. */
#include "array/create.h"
#include "array/internal.h"
#include "util/numbers.h"
#include "util/parse.h"

#include <inttypes.h>

struct plan {
    struct array *array;
    size_t old_count, count;
    struct member *newcomers[MAX_MEMBERS]; /* By part. */
    bool was_known[MAX_MEMBERS], is_blank[MAX_MEMBERS];
    uint64_t used[MAX_MEMBERS], limits[MAX_MEMBERS], sizes[MAX_MEMBERS];
    uint64_t origins[MAX_MEMBERS];
    bool is_tabled; /* It needs the labels' account of growth. */
};

static uint64_t room_on(const struct array *array, struct block *remote)
{
    uint64_t size = remote_capacity(remote), header = array->shape.data_offset;
    remote_resize(remote, size);
    return round_down(size - min_u64(size, header), max_u64(array->shape.chunk, HEADER_PAGE));
}

static int measure_parts(struct plan *plan, struct error *err)
{
    struct array *array = plan->array;
    uint64_t least = UINT64_MAX;
    for (size_t i = 0; i < plan->old_count; i++) {
        if (!mirror_has_all_copies(array->mirrors[i]))
            return FAIL(err, EBUSY, "only a clean array can grow; see status");
        plan->sizes[i] = plan->used[i] = array->view->used[i];
        plan->limits[i] = UINT64_MAX;
        for (struct member *member = array->members; member < array->members + MAX_JBODS;
             member++) {
            if (!member->used || member->mirror != array->mirrors[i] || !member_is_in_use(member) ||
                mirror_has_witness(member->mirror, &member->id))
                continue;
            if (remote_refresh_capacity(member->remote, err))
                return err->code;
            plan->limits[i] = min_u64(plan->limits[i], room_on(array, member->remote));
        }
        if (plan->limits[i] == UINT64_MAX || plan->limits[i] < plan->used[i])
            plan->limits[i] = plan->used[i];
        least = min_u64(least, plan->limits[i]);
    }
    for (size_t i = 0; array->shape.chunk && i < plan->old_count; i++)
        plan->limits[i] = least;
    return 0;
}

static int measure_newcomer(struct plan *plan, const struct address *address, bool force,
                            struct error *err)
{
    struct array *array = plan->array;
    if (array->shape.level != LEVEL_LINEAR)
        return FAIL(
            err, EINVAL,
            "only a linear array takes more parts; a %s array grows when all its members have, "
            "by jbod_server --grow or by replace",
            level_name(array->shape.level));
    if (plan->count == MAX_MEMBERS)
        return FAIL(err, EINVAL, "an array has at most %d members", MAX_MEMBERS);
    struct mirror *mirror;
    struct id id;
    struct member *known = member_find(array, address);
    if (array_locate(array, address, &mirror, &id))
        return FAIL(err, EEXIST, "%s is already a member", address->text);
    struct member *member = known ? known : member_new(array, address);
    if (!member)
        return FAIL(err, ENOSPC, "an array tracks at most %d JBODs", MAX_JBODS);
    size_t part = plan->count++;
    plan->newcomers[part] = member;
    plan->was_known[part] = known;
    struct survey survey;
    if (member_survey(array, member, &survey, err))
        return err->code;
    bool is_leftover = survey.content == CONTENT_LABEL &&
                       shape_equal(&survey.label.shape, &array->shape) &&
                       !array_has_part(array, &survey.label);
    plan->is_blank[part] = !survey_expect_blank(&survey, address->text, err);
    if (!plan->is_blank[part] && !is_leftover && !force)
        return FAIL(err, EEXIST, "%s; give --force to erase it", err->text);
    if (!block_has(member->remote, BLOCK_WRITABLE))
        return FAIL(err, EROFS, "%s is read-only", address->text);
    plan->sizes[part] = HEADER_PAGE;
    if (!(plan->limits[part] = room_on(array, member->remote)))
        return FAIL(err, ENOSPC, "%s is too small: its label alone takes %s", address->text,
                    size_format(array->shape.data_offset).text);
    return 0;
}

static bool can_enlarge_members(const struct array *array)
{
    for (const struct member *member = array->members; member < array->members + MAX_JBODS;
         member++) {
        struct remote_report report;
        if (!member->used || !member_is_in_use(member))
            continue;
        remote_report(member->remote, &report);
        if (!report.durable)
            return false;
    }
    return true;
}

static int choose_sizes(struct plan *plan, uint64_t wanted, struct error *err)
{
    const struct array *array = plan->array;
    uint64_t unit = max_u64(array->shape.chunk, HEADER_PAGE), now = array->block.size, most = 0;
    for (size_t i = 0; i < plan->count; i++) {
        if (!range_fits(most, plan->limits[i], INT64_MAX))
            return FAIL(err, EINVAL, "the total size exceeds the limit of 8 EiB");
        most += plan->limits[i];
    }
    if (wanted && wanted < now)
        return FAIL(err, EINVAL, "the array has %" PRIu64 " bytes, and cannot shrink", now);
    if (wanted > most)
        return FAIL(err, ENOSPC, "the members allow only %" PRIu64 " bytes (%s)", most,
                    size_format(most).text);
    wanted = round_down(wanted ? wanted : most, array->shape.chunk ? unit * plan->count : unit);
    if (wanted <= now || wanted - now < unit * (plan->count - plan->old_count))
        return FAIL(
            err, EALREADY, "there is no new space: the array has %s, and its members allow %s; %s",
            size_format(now).text, size_format(most).text,
            can_enlarge_members(array) ? "enlarge them all with jbod_server --grow, or replace them"
                                       : "a vendor server or one in RAM cannot be enlarged, so "
                                         "replace it with a larger one");
    share_out(plan->sizes, plan->limits, plan->count, unit, wanted);
    return 0;
}

static void begin_growth(struct label *label)
{
    if (!label->has_growth)
        label->growth = (struct growth){.base_size = label->data_size};
    label->has_growth = true;
}

/* What a part's label is to say. Only the first one's can fail. */
static int model_label(const struct plan *plan, size_t part, struct label *label, struct error *err)
{
    mirror_label(plan->array->mirrors[part], label);
    struct growth *growth = &label->growth;
    if (plan->is_tabled)
        begin_growth(label);
    label->data_size = max_u64(label->data_size, plan->sizes[part]);
    if (!plan->is_tabled || part)
        return 0;
    label->shape.mirrors = (uint32_t)plan->count;
    for (size_t i = 0; i < plan->count; i++) {
        if (i >= plan->old_count)
            growth->origins[i] = plan->origins[i];
        if (plan->sizes[i] == plan->used[i])
            continue;
        if (growth->extra_count == MAX_EXTRAS)
            return FAIL(err, ENOSPC, "a linear array's members can grow %d times in all",
                        MAX_EXTRAS);
        growth->extra_parts[growth->extra_count] = (uint8_t)i;
        growth->extra_sizes[growth->extra_count++] = plan->sizes[i] - plan->used[i];
    }
    return 0;
}

static int append_part(struct plan *plan, size_t part, struct error *err)
{
    struct array *array = plan->array;
    struct member *member = plan->newcomers[part];
    struct array_shape shape = array->shape;
    shape.mirrors = (uint32_t)plan->count;
    struct survey survey = {.content = CONTENT_LABEL};
    struct label *label = &survey.label;
    create_label(&shape, (uint32_t)part, plan->sizes[part], array->writer->name, label);
    label->has_growth = true;
    label->growth.origin = plan->origins[part];
    label->member = create_roster_entry(label, member->address.text)->member;
    struct arrival arrival = {member->remote, member->address.text, &survey,
                              .member = label->member};
    if ((plan->is_blank[part] ? block_flush(member->remote, err)
                              : create_blank(member->remote, NULL, NULL, err)) ||
        create_header(member->remote, label, err) ||
        array_open_mirror(array, label, &array->mirrors[part], err) ||
        mirror_activate(array->mirrors[part], &arrival, err))
        return err->code;
    mirror_begin(array->mirrors[part]);
    remote_note_labelled(member->remote);
    return 0;
}

static void abandon(struct plan *plan)
{
    struct array *array = plan->array;
    for (size_t i = plan->old_count; i < plan->count; i++) {
        if (array->mirrors[i])
            block_close(mirror_block(array->mirrors[i]));
        array->mirrors[i] = NULL;
        (plan->was_known[i] ? member_close : member_forget)(array, plan->newcomers[i]);
    }
}

static int prepare(struct plan *plan, struct error *err)
{
    struct label first;
    mirror_label(plan->array->mirrors[0], &first);
    plan->is_tabled =
        plan->array->shape.level == LEVEL_LINEAR && (plan->count > 1 || first.has_growth);
    for (size_t i = plan->old_count; i < plan->count; i++)
        plan->origins[i] = random_token();
    int rc = model_label(plan, 0, &first, err);
    for (size_t i = 0; !rc && i < plan->count; i++)
        if (i >= plan->old_count)
            rc = append_part(plan, i, err);
        else if (plan->sizes[i] > plan->used[i])
            rc = mirror_prepare_space(plan->array->mirrors[i], plan->used[i], plan->sizes[i], err);
    return rc;
}

static int reshape_part(const struct plan *plan, size_t part, struct error *err)
{
    struct label label;
    int rc = model_label(plan, part, &label, err);
    return rc ? rc : mirror_reshape(plan->array->mirrors[part], &label, err);
}

/* Once the first part has the new shape in memory its next label will have it too, so even if this
 * label fails there is no way back, and the next `grow` only finishes. */
static int commit(struct plan *plan, struct error *err)
{
    struct array *array = plan->array;
    struct label before, after;
    mirror_label(array->mirrors[0], &before);
    int rc = 0;
    for (size_t i = plan->old_count; !rc && i--;)
        rc = reshape_part(plan, i, err);
    mirror_label(array->mirrors[0], &after);
    if (rc && after.data_size == before.data_size &&
        after.growth.extra_count == before.growth.extra_count) {
        abandon(plan);
        return rc;
    }
    for (size_t i = plan->old_count; i < plan->count; i++) {
        mirror_label(array->mirrors[i], &after);
        member_place(array, plan->newcomers[i], array->mirrors[i], &after.member);
    }
    array->mirror_count = (unsigned)plan->count;
    array->is_growing = true;
    return rc ? FAIL(err, rc, "%s; run grow again when the array is clean", err->text) : 0;
}

static int show_new_size(struct array *array, struct error *err)
{
    struct view *view;
    for (size_t i = 0; i < array->mirror_count; i++)
        if (mirror_record(array->mirrors[i], err))
            return err->code;
    if (array_open_view(array, array->mirror_count, &view, err))
        return err->code;
    view->older = array->view;
    array->view = view;
    array->block.size = view->whole->size;
    array->is_growing = false;
    return 0;
}

static int grow(struct array *array, const struct address_list *newcomers, uint64_t size,
                bool force, struct error *err)
{
    if (array->is_growing)
        return show_new_size(array, err);
    struct plan plan = {.array = array, .old_count = array->mirror_count};
    plan.count = plan.old_count;
    int rc = address_list_check(newcomers, NULL, err);
    if (!rc)
        rc = measure_parts(&plan, err);
    for (size_t i = 0; !rc && i < newcomers->count; i++)
        rc = measure_newcomer(&plan, &newcomers->items[i], force, err);
    if (rc || (rc = choose_sizes(&plan, size, err)) || (rc = prepare(&plan, err))) {
        abandon(&plan);
        return rc;
    }
    rc = commit(&plan, err);
    return rc ? rc : show_new_size(array, err);
}

static void review_spares(struct array *array)
{
    for (struct member *member = array->members; member < array->members + MAX_JBODS; member++) {
        if (member->used && member->spare) {
            member_review_spare(array, member);
            member_close(array, member);
        }
    }
}

int array_grow(struct array *array, const struct address_list *newcomers, uint64_t size, bool force,
               struct error *err)
{
    pthread_mutex_lock(&array->admin);
    int rc = grow(array, newcomers, size, force, err);
    if (!rc)
        review_spares(array);
    pthread_mutex_unlock(&array->admin);
    return rc;
}
