/* Internal to an array's assembly: what each named JBOD turned out to hold. */
#ifndef JBOD_ARRAY_ASSEMBLY_H
#define JBOD_ARRAY_ASSEMBLY_H

#include "array/internal.h"

enum standing {
    STANDING_NONE, /* It may join later. */
    STANDING_ACTIVE,
    STANDING_STALE,    /* Listed as in sync, yet it may lack the bitmap's regions. */
    STANDING_RESTORED, /* Listed as in sync, yet it may lack anything. */
};

/* About array->members[i]. */
struct finding {
    struct error failure; /* Its code is 0 if the survey is valid. */
    struct survey survey;
    enum standing standing;
    bool overruled; /* It has diverged, and the operator chose another. */
    bool is_seated; /* It votes, and is not active. */
};

struct assembly {
    struct array *array;
    uint64_t origins[MAX_MEMBERS]; /* From the first part's label. */
    bool needs_majority;           /* Likewise. */
    size_t count;
    struct finding findings[MAX_JBODS];
};

static inline const char *address_of(const struct assembly *assembly, size_t i)
{
    return assembly->array->members[i].address.text;
}

static inline const struct label *label_of(const struct assembly *assembly, size_t i)
{
    const struct finding *finding = &assembly->findings[i];
    return !finding->failure.code && finding->survey.content == CONTENT_LABEL
               ? &finding->survey.label
               : NULL;
}

static inline void assembly_survey(struct assembly *assembly, size_t i)
{
    struct finding *finding = &assembly->findings[i];
    finding->failure.code = member_survey(assembly->array, &assembly->array->members[i],
                                          &finding->survey, &finding->failure);
}

static inline struct arrival arrival_of(const struct assembly *assembly, size_t i)
{
    const struct finding *finding = &assembly->findings[i];
    return (struct arrival){assembly->array->members[i].remote,
                            address_of(assembly, i),
                            &finding->survey,
                            .member = finding->survey.label.member,
                            .rebuild = finding->standing == STANDING_RESTORED,
                            .is_current =
                                member_current_flag(assembly->array, &assembly->array->members[i]),
                            .server = assembly->array->members[i].server};
}

/* election.c; for a volume. */
/* Fails with EBUSY if some member has another holder. */
int election_check_not_held(const struct assembly *assembly, struct error *err);
/* Fails unless the members that are present may start from `newest`. */
int election_count(const struct assembly *assembly, const struct label *newest, struct error *err);
uint64_t election_next_term(const struct assembly *assembly);
/* These come once the mirror is open, in this order. A reader only seats the voters. */
int election_promise(struct assembly *assembly, struct error *err);
void election_seat(struct assembly *assembly);
/* After the take-over: the stale copies give up their seats, so that they can join. */
void election_finish(struct assembly *assembly);

/* former.c */
/* Adds a finding for each member that is in sync, is not named, and has an address in the labels.
 */
void assembly_find_needed(struct assembly *assembly);
/* Once the array is assembled: has the stale ones among such members join in the background. */
void assembly_expect_stale(struct assembly *assembly);

/* choice.c */
/* Decides which label one mirror goes on from, and the standing of its members. */
int choose_copies(struct assembly *assembly, uint32_t mirror, struct label *newest,
                  struct error *err);

#endif
