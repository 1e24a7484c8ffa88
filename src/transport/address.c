#include "transport/address.h"

#include "util/parse.h"

#include <ctype.h>
#include <stdio.h>
#include <string.h>

void address_set(struct address *address, const char *host, uint16_t port)
{
    snprintf(address->host, sizeof address->host, "%s", host);
    address->port = port;
    snprintf(address->text, sizeof address->text, strchr(host, ':') ? "[%.255s]:%u" : "%.255s:%u",
             host, port);
}

static bool is_host(const char *host)
{
    for (const char *at = host; *at; at++)
        if (!isalnum((unsigned char)*at) && !strchr(".-_:%", *at))
            return false;
    return *host;
}

int address_parse(const char *text, struct address *address, struct error *err)
{
    const char *start = text, *end = text + strlen(text), *rest = end;
    const char *colon = strchr(text, ':'), *bracket = strchr(text, ']');
    if (*text == '[' && bracket) {
        start = text + 1;
        end = bracket;
        rest = bracket + 1;
    } else if (colon && colon == strrchr(text, ':')) {
        end = rest = colon;
    }
    char host[sizeof address->host] = "";
    if ((size_t)(end - start) < sizeof host)
        memcpy(host, start, (size_t)(end - start));
    if (!is_host(host) || (*rest && *rest != ':'))
        return FAIL(err, EINVAL, "'%.80s' is not HOST[:PORT], such as jbod1:3333 or [::1]:3333",
                    text);
    uint64_t port = DEFAULT_PORT;
    if (*rest && parse_number("the port", rest + 1, 1, UINT16_MAX, &port, err))
        return FAIL_WITHIN(err, "%.80s", text);
    address_set(address, host, (uint16_t)port);
    return 0;
}
