/* Internal to src/array. A mirror knows copies; the array knows which JBOD holds each. */
#ifndef JBOD_ARRAY_INTERNAL_H
#define JBOD_ARRAY_INTERNAL_H

#include "array/array.h"

/* A JBOD that the operator has named. */
struct member {
    bool used;
    struct address address;
    struct block *remote;  /* NULL while it is not open. */
    struct mirror *mirror; /* With `id`, its place, once that is known. */
    struct id id;
    bool spare;
    bool held;       /* The operator failed it, so it does not rejoin by itself. */
    bool distrusted; /* It was changed behind the array's back. */
    struct error complaint;
    int64_t retry_at, backoff_ms;
};

struct array {
    struct block block;
    struct array_options options; /* The lists are valid during assembly only. */
    struct array_shape shape;
    atomic_uint member_changes;
    struct mirror *mirrors[MAX_MEMBERS];
    struct block *spread;
    struct routine monitor, worker;
    pthread_mutex_t admin; /* Held, during I/O too, by whoever changes `members`. */
    pthread_mutex_t lock;  /* Held as well for the change itself, and by reports. */
    struct member members[MAX_JBODS];
};

/* member.c; the caller holds `admin`, or is assembling. */
struct member *member_new(struct array *array, const struct address *address);
struct member *member_find(struct array *array, const struct address *address);
/* Opens it if need be, and reads its header. */
int member_survey(struct array *array, struct member *member, struct survey *survey,
                  struct error *err);
void member_close(struct array *array, struct member *member);
void member_forget(struct array *array, struct member *member);
void member_place(struct array *array, struct member *member, struct mirror *mirror,
                  const struct id *id);
/* Logs a problem unless it is the one logged last. */
void member_complain(struct array *array, struct member *member, const struct error *problem);
bool member_is_in_use(const struct member *member);
/* Finds the roster entry that was last at `address`. */
bool array_locate(struct array *array, const struct address *address, struct mirror **mirror,
                  struct id *id);

/* admit.c; likewise. */
/* Gives it back its place. ENOENT means that it has none and may be erased; EEXIST, that it holds
 * something that only `force` may erase. */
int member_readmit(struct array *array, struct member *member, const struct survey *survey,
                   bool force, struct error *err);
/* Erases it and makes it a new copy in `mirror`. */
int member_enlist(struct array *array, struct member *member, struct mirror *mirror,
                  const struct id *replaces, struct error *err);
/* Finds a mirror that has been short of a copy since `before`, and the copy to replace, if any. */
bool array_find_vacancy(struct array *array, int64_t before, struct mirror **mirror,
                        struct id *replaces);

/* monitor.c */
int64_t array_monitor(void *array);
int64_t array_work(void *array);

/* array.c */
int array_new(const struct array_options *options, struct array **array, struct error *err);

#endif
