/* Prints metrics in the text format of Prometheus. Every name gets the prefix "jbod_". */
#ifndef JBOD_JBODCTL_SERIES_H
#define JBOD_JBODCTL_SERIES_H

#include "util/json.h"

struct metric {
    const char *name, *key, *help;
};

/* One whose value is NULL is left out. */
struct tag {
    const char *name, *value;
};

static const struct tag NO_TAG;

/* A metric with a series for each row of a table, such as the members. */
struct column {
    struct metric metric;
    const char *state; /* If set, the value is whether the row has this state and any flag `key`. */
    bool is_optional;  /* A row that lacks the key has no series, since 0 would mislead. */
};

void label_every_series(struct tag tag);

void introduce(const char *name, const char *type, const char *help);
void introduce_metric(const struct metric *metric);
/* Prints all of a line that comes before the value. */
void begin_series(const char *name, struct tag first, struct tag second);
void print_series(const char *name, struct tag first, struct tag second, uint64_t value);

/* These introduce their metrics too. The second takes the value from the field `metric.key`. */
void print_value(struct metric metric, uint64_t value);
void print_plain(json_object *object, struct metric metric);
/* Each row's series has the tag `label`, whose value is the row's field `key`. */
void print_table(json_object *rows, const char *label, const char *key,
                 const struct column *columns, size_t count);

#endif
