/* Internal to src/array. A mirror knows copies; the array knows which JBOD holds each. */
#ifndef JBOD_ARRAY_INTERNAL_H
#define JBOD_ARRAY_INTERNAL_H

#include "array/array.h"
#include "array/view.h"

/* A JBOD that the operator has named. */
struct member {
    struct array *array;
    struct handover_slot *slot;
    bool used;
    struct address address;
    struct block *remote;  /* NULL while it is not open. */
    struct id server;      /* The pool server that answered at `address` last, or none. */
    struct mirror *mirror; /* With `id`, its place, once that is known. */
    struct id id;
    struct id sought; /* If a label named it, and not the operator: the member to find there. */
    bool spare;
    bool distrusted;         /* It was changed behind the array's back. */
    struct error complaint;  /* Why the last try to let it in failed; the code is 0 if none did. */
    struct error silence;    /* For a spare: why it did not answer its last check, likewise. */
    struct jbod_space space; /* For a spare: what that check showed. */
    atomic_bool must_retry;  /* The operator is waiting, so the next try comes at once. */
    int64_t retry_at, backoff_ms;
    int64_t review_at;     /* For a spare that was too small; otherwise 0. */
    int64_t working_since; /* 0 while it is out. */
    unsigned dropouts;
    uint64_t scrub_sequence; /* Of the scrub record in its header. */
    struct ancestor met;     /* The label that it had when it turned up, which is no successor's. */
};

/* The worker's own. */
struct watch {
    int64_t tended_at, failed_since, busy_at;
    int64_t resync_at_us, demanded_at;
    uint64_t drops;
    enum health announced;
};

struct array {
    struct block block;
    struct array_options options; /* The lists are valid during assembly only. */
    struct writer *writer;
    struct array_shape shape; /* Its count of mirrors is as it was at assembly. */
    struct mirror *mirrors[MAX_MEMBERS];
    atomic_uint mirror_count;
    struct view *_Atomic view;
    bool is_growing;          /* The mirrors have a shape that the view does not yet. */
    atomic_bool is_in_demand; /* A user's request has come since the worker last looked. */
    struct watch watch;
    struct routine monitor, worker, spare_checker;
    pthread_mutex_t admin; /* Held, during I/O too, by whoever changes `members`. */
    pthread_mutex_t lock;  /* Held as well for the change itself, and by reports. */
    struct member members[MAX_JBODS];
};

/* Known before any label is, unlike shape.is_volume. */
static inline bool array_is_volume(const struct array *array)
{
    return !id_is_none(&array->options.remote.target.volume);
}

/* member.c; the caller holds `admin`, or is assembling. */
struct member *member_new(struct array *array, const struct address *address);
struct member *member_find(struct array *array, const struct address *address);
/* For a voter that another client holds. Its label can be read without the claim, and may show that
 * this writer is deposed, which must then let go of the rest. */
void member_look_for_successor(struct array *array, const struct member *member);
int member_open(struct array *array, struct member *member, struct error *err);
/* Opens it if need be, and reads its header. */
int member_survey(struct array *array, struct member *member, struct survey *survey,
                  struct error *err);
void member_close(struct array *array, struct member *member);
void member_forget(struct array *array, struct member *member);
/* Fails unless a member that has a place still holds its copy. */
int member_recognise(struct member *member, const struct survey *survey, struct error *err);
void member_place(struct array *array, struct member *member, struct mirror *mirror,
                  const struct id *id);
/* Logs a problem unless it is the one logged last. */
void member_complain(struct array *array, struct member *member, const struct error *problem);
/* Its flag in the handover file, or NULL. */
atomic_bool *member_current_flag(struct array *array, const struct member *member);
bool member_is_in_use(const struct member *member);
/* Finds the roster entry that was last at `address`. */
bool array_locate(struct array *array, const struct address *address, struct mirror **mirror,
                  struct id *id);
/* The same, with an explanation. */
int array_find_place(struct array *array, const struct address *address, struct mirror **mirror,
                     struct id *id, struct error *err);

/* admit.c; likewise. */
/* Whether the label is of a part that the array has, and not left by a growth that never ended. */
bool array_has_part(struct array *array, const struct label *label);
/* Gives it back its place. ENOENT means that it has none and may be erased; EEXIST, that it holds
 * something that only `force` may erase; EPERM, that only the operator may ask. */
enum asker { BY_ARRAY, BY_OPERATOR, BY_FORCE };
int member_readmit(struct array *array, struct member *member, const struct survey *survey,
                   enum asker asker, struct error *err);
/* Erases it and makes it a new copy in `mirror`, or a witness if it replaces one. */
int member_enlist(struct array *array, struct member *member, struct mirror *mirror,
                  const struct id *replaces, struct error *err);
/* Erases it and makes it a further witness of a volume. */
int member_enlist_witness(struct array *array, struct member *member, struct error *err);
/* Finds a mirror that has been short of a copy since `before`, and the copy to replace, if any. */
bool array_find_vacancy(struct array *array, int64_t before, struct mirror **mirror,
                        struct id *replaces);

/* spare.c; likewise, except for the last. */
void member_make_spare(struct array *array, struct member *member);
/* Fails with ENOSPC unless it could replace any member. It must be open. */
int member_check_fit(struct array *array, struct member *spare, struct error *err);
/* Opens it if need be, and warns if it is too small, or takes that back. */
void member_review_spare(struct array *array, struct member *spare);
/* Has it take over, if a mirror is short of a copy. */
void spare_tend(struct array *array, struct member *spare);
int64_t spares_check(void *array);

/* move.c; likewise. Each has the member at `old` go on at another address. */
/* For one whose remote is open. ESTALE, with no message, means that it has not moved there. */
int array_follow_connected(struct array *array, const struct address *address,
                           const struct address *old, struct error *err);
/* For a newly named `member` that has the label of the copy `id`. */
int array_follow_by_label(struct array *array, struct member *member, const struct address *old,
                          struct mirror *mirror, const struct id *id, struct error *err);

/* scrub.c; likewise. */
void member_load_scrub(struct array *array, struct member *member);
/* Does nothing if it has the newest record, or is out of service. */
void member_store_scrub(struct array *array, struct member *member);

/* monitor.c */
int64_t array_monitor(void *array);

/* worker.c */
/* How long the threads of a resting volume sleep. */
enum { RESTING_TICK_MS = 5000 };
int64_t array_work(void *array);

/* array.c */
int array_open_mirror(struct array *array, const struct label *label, struct mirror **mirror,
                      struct error *err);
/* Lays the export over the first `count` mirrors, as their labels now say. */
int array_open_view(struct array *array, size_t count, struct view **view, struct error *err);
int array_new(const struct array_options *options, struct array **array, struct error *err);

#endif
