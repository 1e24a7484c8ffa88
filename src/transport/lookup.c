#include "transport/lookup.h"

#include "transport/timed_call.h"

#include <stdio.h>
#include <stdlib.h>

struct question {
    struct address address;
    int result;
    struct addrinfo *list;
};

static int ask(const struct address *address, int flags, struct addrinfo **list)
{
    char port[8];
    snprintf(port, sizeof port, "%u", address->port);
    struct addrinfo hints = {.ai_socktype = SOCK_STREAM, .ai_flags = AI_NUMERICSERV | flags};
    return getaddrinfo(address->host, port, &hints, list);
}

int lookup_number(const struct address *address, struct addrinfo **list)
{
    return ask(address, AI_NUMERICHOST, list);
}

static void ask_resolver(void *argument)
{
    struct question *question = argument;
    question->result = ask(&question->address, 0, &question->list);
}

static void discard_question(void *argument)
{
    struct question *question = argument;
    if (!question->result && question->list)
        freeaddrinfo(question->list);
    free(question);
}

int lookup(const struct address *address, int64_t deadline, const atomic_bool *cancel,
           struct addrinfo **list, struct error *err)
{
    if (!lookup_number(address, list))
        return 0;
    struct question *question = malloc(sizeof *question);
    if (!question)
        return FAIL_MEMORY(err);
    *question = (struct question){.address = *address};
    int rc = timed_call(ask_resolver, discard_question, question, deadline, cancel, err);
    if (rc == ETIMEDOUT)
        return FAIL(err, cancel && *cancel ? ECANCELED : EHOSTUNREACH,
                    "cannot resolve '%s': no answer within the timeout; check the name servers, "
                    "or give the address",
                    address->host);
    if (rc)
        return rc;
    if (question->result)
        rc = FAIL(err, EHOSTUNREACH, "cannot resolve '%s': %s; check the host name", address->host,
                  gai_strerror(question->result));
    else
        *list = question->list;
    free(question);
    return rc;
}
