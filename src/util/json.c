#include "util/json.h"

#include <limits.h>

enum { MAX_DEPTH = 12 };

int json_parse_object(const char *text, size_t size, json_object **object, struct error *err)
{
    json_tokener *tokener = size < INT_MAX ? json_tokener_new_ex(MAX_DEPTH) : NULL;
    if (!tokener)
        return FAIL_MEMORY(err);
    json_tokener_set_flags(tokener, JSON_TOKENER_STRICT);
    *object = json_tokener_parse_ex(tokener, text, (int)size);
    bool whole = json_tokener_get_parse_end(tokener) == size;
    json_tokener_free(tokener);
    if (whole && json_object_is_type(*object, json_type_object))
        return 0;
    json_object_put(*object);
    *object = NULL;
    return FAIL(err, EINVAL, "not a JSON object");
}

json_object *json_field(json_object *object, const char *key, json_type type)
{
    json_object *value = json_object_object_get(object, key);
    return json_object_is_type(value, type) ? value : NULL;
}

const char *json_text(json_object *object, const char *key)
{
    json_object *value = json_field(object, key, json_type_string);
    return value ? json_object_get_string(value) : "";
}

uint64_t json_number(json_object *object, const char *key)
{
    return json_object_get_uint64(json_field(object, key, json_type_int));
}

bool json_flag(json_object *object, const char *key)
{
    return json_object_get_boolean(json_field(object, key, json_type_boolean));
}

size_t json_length(json_object *array)
{
    return array ? json_object_array_length(array) : 0;
}

json_object *json_put(json_object *object, const char *key, json_object *value)
{
    if (object && value && json_object_object_add(object, key, value) == 0)
        return value;
    json_object_put(value);
    return NULL;
}

json_object *json_append(json_object *array, json_object *value)
{
    if (array && value && json_object_array_add(array, value) == 0)
        return value;
    json_object_put(value);
    return NULL;
}

void json_put_text(json_object *object, const char *key, const char *text)
{
    json_put(object, key, json_object_new_string(text));
}

void json_put_number(json_object *object, const char *key, uint64_t number)
{
    json_put(object, key, json_object_new_uint64(number));
}

void json_put_flag(json_object *object, const char *key, bool flag)
{
    json_put(object, key, json_object_new_boolean(flag));
}

struct id json_id(json_object *object, const char *key)
{
    struct id id;
    return id_parse(json_text(object, key), &id) ? id : (struct id){0};
}

void json_put_id(json_object *object, const char *key, const struct id *id)
{
    json_put_text(object, key, id_format(id).text);
}
