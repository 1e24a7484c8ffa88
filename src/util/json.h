/* Shorthand over json-c. Getters give a neutral value for a missing or mistyped field. */
#ifndef JBOD_UTIL_JSON_H
#define JBOD_UTIL_JSON_H

#include "util/error.h"
#include "util/id.h"

#include <json-c/json.h>
#include <stdbool.h>
#include <stdint.h>

/* Accepts exactly one object. The caller releases it with json_object_put. */
int json_parse_object(const char *text, size_t size, json_object **object, struct error *err);

json_object *json_field(json_object *object, const char *key, json_type type);
const char *json_text(json_object *object, const char *key);
uint64_t json_number(json_object *object, const char *key);
bool json_flag(json_object *object, const char *key);
/* Gives no id, which is all zeros, unless the field has one. */
struct id json_id(json_object *object, const char *key);
size_t json_length(json_object *array);

/* These take ownership of `value` and return it. Without memory they drop it and return NULL,
 * which is in turn a harmless `object`. */
json_object *json_put(json_object *object, const char *key, json_object *value);
json_object *json_append(json_object *array, json_object *value);
void json_put_text(json_object *object, const char *key, const char *text);
void json_put_number(json_object *object, const char *key, uint64_t number);
void json_put_flag(json_object *object, const char *key, bool flag);
void json_put_id(json_object *object, const char *key, const struct id *id);

#endif
