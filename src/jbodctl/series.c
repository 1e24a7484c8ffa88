#include "jbodctl/series.h"

#include "util/numbers.h"

#include <inttypes.h>
#include <stdio.h>

static struct tag common_tag;

void label_every_series(struct tag tag)
{
    common_tag = tag;
}

static void print_escaped(const char *text)
{
    for (; *text; text++) {
        if (strchr("\\\"\n", *text))
            putchar('\\');
        putchar(*text == '\n' ? 'n' : *text);
    }
}

void begin_series(const char *name, struct tag first, struct tag second)
{
    const struct tag tags[] = {common_tag, first, second};
    bool has_tags = false;
    printf("jbod_%s", name);
    for (const struct tag *tag = tags; tag < tags + COUNT_OF(tags); tag++) {
        if (!tag->value)
            continue;
        printf("%c%s=\"", has_tags ? ',' : '{', tag->name);
        print_escaped(tag->value);
        putchar('"');
        has_tags = true;
    }
    fputs(has_tags ? "} " : " ", stdout);
}

void print_series(const char *name, struct tag first, struct tag second, uint64_t value)
{
    begin_series(name, first, second);
    printf("%" PRIu64 "\n", value);
}

void introduce(const char *name, const char *type, const char *help)
{
    printf("# HELP jbod_%s %s\n# TYPE jbod_%s %s\n", name, help, name, type);
}

void introduce_metric(const struct metric *metric)
{
    introduce(metric->name, strstr(metric->name, "_total") ? "counter" : "gauge", metric->help);
}

void print_value(struct metric metric, uint64_t value)
{
    introduce_metric(&metric);
    print_series(metric.name, NO_TAG, NO_TAG, value);
}

void print_plain(json_object *object, struct metric metric)
{
    print_value(metric, json_number(object, metric.key));
}

static uint64_t value_of(json_object *row, const struct column *column)
{
    const char *key = column->metric.key;
    if (column->state)
        return strcmp(json_text(row, "state"), column->state) == 0 && (!key || json_flag(row, key));
    return json_field(row, key, json_type_boolean) ? json_flag(row, key) : json_number(row, key);
}

/* Rows can share a name, as a missing member does with a blank server at its address. Prometheus
 * rejects a repeated series, so the first such row speaks for all. Returns false for the others. */
static bool merge_rows(json_object *rows, size_t index, const char *key,
                       const struct column *column, uint64_t *value)
{
    const char *name = json_text(json_object_array_get_idx(rows, index), key);
    bool is_known = !column->is_optional;
    *value = 0;
    for (size_t i = 0; i < json_length(rows); i++) {
        json_object *row = json_object_array_get_idx(rows, i);
        if (strcmp(json_text(row, key), name) != 0)
            continue;
        if (i < index)
            return false;
        is_known = is_known || json_field(row, column->metric.key, json_type_int);
        *value = column->state ? *value | value_of(row, column) : *value + value_of(row, column);
    }
    return is_known;
}

void print_table(json_object *rows, const char *label, const char *key,
                 const struct column *columns, size_t count)
{
    for (const struct column *column = columns; rows && column < columns + count; column++) {
        introduce_metric(&column->metric);
        uint64_t value;
        for (size_t i = 0; i < json_length(rows); i++) {
            struct tag tag = {label, json_text(json_object_array_get_idx(rows, i), key)};
            if (merge_rows(rows, i, key, column, &value))
                print_series(column->metric.name, tag, NO_TAG, value);
        }
    }
}
