/* The text formats. What is accepted must be in range, and survive being written and read again. */
#include "control/message.h"
#include "fuzz.h"
#include "store/description.h"
#include "tester/trace.h"
#include "transport/psk.h"

#include <stdio.h>

static void run_description(const uint8_t *data, size_t size)
{
    struct description description, again;
    struct error err;
    if (!accepted(description_parse((const char *)data, size, &description, &err), &err))
        return;
    char text[DESCRIPTION_MAX_SIZE];
    if (description_parse(text, description_format(&description, text), &again, &err))
        abort();
    assert(id_equal(&description.identity, &again.identity) && description.disks == again.disks &&
           description.disk_size == again.disk_size && description.checksums == again.checksums &&
           description.header_size == again.header_size &&
           memcmp(description.given, again.given, sizeof again.given) == 0);
    assert(description.disks && description.disk_size <= INT64_MAX / description.disks);
}

static void make_description_seeds(void)
{
    char text[DESCRIPTION_MAX_SIZE];
    struct description seed = {.identity = {{1}}, .disks = 2, .disk_size = GIB};
    add_seed(text, description_format(&seed, text));
    seed.checksums = true;
    add_seed(text, description_format(&seed, text));
    seed.is_given = true;
    seed.header_size = 16 * KIB;
    seed.given[0] = seed.given[1] = (struct given_disk){{{2}}, MIB};
    add_seed(text, description_format(&seed, text));
}

static void run_trace(const uint8_t *data, size_t size)
{
    struct trace trace;
    struct error err;
    if (!accepted(trace_parse("name", data, size, &trace, &err), &err))
        assert(strncmp(err.text, "name:", strlen("name:")) == 0);
    for (size_t i = 0; i < trace.count; i++) {
        assert(trace.steps[i].verb <= TRACE_SIGNALL && trace.steps[i].byte <= UINT8_MAX);
        assert(trace.steps[i].line > (i ? trace.steps[i - 1].line : 0));
    }
    free(trace.steps);
}

static void make_trace_seeds(void)
{
    char text[256] = "", wide[2 * sizeof text] = "\xff\xfe";
    size_t size = 0;
    for (enum trace_verb verb = TRACE_MOUNT; verb <= TRACE_SIGNALL; verb++)
        size += (size_t)snprintf(text + size, sizeof text - size, "%s%s\r\n", trace_verb_name(verb),
                                 verb == TRACE_READ || verb == TRACE_WRITE ? " 65535 1024 7" : "");
    add_seed(text, size);
    for (size_t i = 0; i < size; i++)
        wide[2 + 2 * i] = text[i];
    add_seed(wide, 2 + 2 * size);
}

static void run_control(const uint8_t *data, size_t size)
{
    struct control_request request, again;
    struct error err;
    if (!accepted(control_request_parse((const char *)data, size, &request, &err), &err))
        return;
    json_object *message = control_request_format(&request);
    const char *line = json_object_to_json_string(message);
    if (control_request_parse(line, strlen(line), &again, &err))
        abort();
    assert(request.command == again.command && request.force == again.force &&
           request.repair == again.repair && strcmp(request.member.text, again.member.text) == 0 &&
           strcmp(request.old.text, again.old.text) == 0);
    json_object_put(message);
}

static void make_control_seeds(void)
{
    struct control_request request = {.force = true};
    address_set(&request.member, "::1", 3334);
    address_set(&request.old, "jbod1", 3333);
    for (; request.command <= CONTROL_SCRUB; request.command++) {
        json_object *message = control_request_format(&request);
        const char *line = json_object_to_json_string(message);
        add_seed(line, strlen(line));
        json_object_put(message);
    }
}

#define SECRET "00112233445566778899aabbccddeeff"

static void run_keys(const uint8_t *data, size_t size)
{
    struct psk *psk;
    struct error err;
    if (!accepted(psk_parse((const char *)data, size, &psk, &err), &err))
        assert(!psk && !strstr(err.text, SECRET));
    psk_free(psk);
}

static void make_keys_seeds(void)
{
    static const char KEYS[] = "alice:" SECRET "\r\n\nbob:" SECRET SECRET "\n";
    add_seed(KEYS, strlen(KEYS));
}

const struct fuzz_target FUZZ_DESCRIPTION = {"description", make_description_seeds,
                                             run_description};
const struct fuzz_target FUZZ_TRACE = {"trace", make_trace_seeds, run_trace};
const struct fuzz_target FUZZ_CONTROL = {"control", make_control_seeds, run_control};
const struct fuzz_target FUZZ_KEYS = {"keys", make_keys_seeds, run_keys};
