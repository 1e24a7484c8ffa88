#include "wire/pool.h"

static const char *const RIGHT_NAMES[] = {"none", "read", "write", "admin"};

const char *right_name(enum right right)
{
    return RIGHT_NAMES[right];
}

enum right right_parse(const char *name)
{
    enum right right = RIGHT_ADMIN;
    while (right != RIGHT_NONE && strcmp(name, RIGHT_NAMES[right]) != 0)
        right--;
    return right;
}

int volume_name_check(const char *name, struct error *err)
{
    size_t length =
        strspn(name, "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789.-_");
    if (!length || length >= VOLUME_NAME_SIZE || name[length])
        return FAIL(err, EINVAL,
                    "a volume's name has 1 to %d letters, digits, dots, dashes and underscores, "
                    "not '%.80s'",
                    VOLUME_NAME_SIZE - 1, name);
    if (strcmp(name, ".") == 0 || strcmp(name, "..") == 0)
        return FAIL(err, EINVAL, "'%s' is a path, and cannot be a volume's name", name);
    return 0;
}

struct ext_request ext_open_request(const struct id *volume)
{
    const uint8_t *at = volume->bytes;
    struct ext_request request = {.command = EXT_OPEN};
    request.offset = get_number(&at, 8);
    request.length = get_number(&at, 8);
    return request;
}

struct id ext_open_volume(const struct ext_request *request)
{
    struct id volume;
    uint8_t *at = volume.bytes;
    put_number(&at, 8, request->offset);
    put_number(&at, 8, request->length);
    return volume;
}

void ext_opened_encode(const struct ext_opened *opened, uint8_t out[EXT_OPENED_SIZE])
{
    put_bytes(&out, ID_SIZE, &opened->server);
    put_number(&out, 4, opened->lease_ms);
}

struct ext_opened ext_opened_decode(const uint8_t in[EXT_OPENED_SIZE])
{
    struct ext_opened opened;
    get_bytes(&in, ID_SIZE, &opened.server);
    opened.lease_ms = (uint32_t)max_u64(get_number(&in, 4), EXT_CACHE_TRUST_MS);
    return opened;
}
