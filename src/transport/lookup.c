/* Each lookup of a name has a thread of its own, so a fork between two loses nothing. One that is
 * given up on ends when the resolver does. */
#include "transport/lookup.h"

#include "util/thread.h"

#include <stdio.h>
#include <stdlib.h>

enum { CANCEL_CHECK_MS = 50 };

/* The thread frees it if it is abandoned, and otherwise the caller does. */
struct job {
    struct address address;
    pthread_mutex_t lock;
    pthread_cond_t finished;
    bool is_finished, is_abandoned;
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

static void *job_main(void *argument)
{
    struct job *job = argument;
    job->result = ask(&job->address, 0, &job->list);
    pthread_mutex_lock(&job->lock);
    job->is_finished = true;
    bool is_abandoned = job->is_abandoned;
    pthread_cond_signal(&job->finished);
    pthread_mutex_unlock(&job->lock);
    if (is_abandoned) {
        if (!job->result)
            freeaddrinfo(job->list);
        free(job);
    }
    return NULL;
}

/* Returns false if it has abandoned the job. */
static bool await_job(struct job *job, int64_t deadline, const atomic_bool *cancel)
{
    pthread_mutex_lock(&job->lock);
    while (!job->is_finished && now_ms() < deadline && !(cancel && *cancel))
        cond_wait_until(&job->finished, &job->lock, now_ms() + CANCEL_CHECK_MS);
    bool is_finished = job->is_finished;
    job->is_abandoned = !is_finished;
    pthread_mutex_unlock(&job->lock);
    return is_finished;
}

int lookup(const struct address *address, int64_t deadline, const atomic_bool *cancel,
           struct addrinfo **list, struct error *err)
{
    if (!lookup_number(address, list))
        return 0;
    struct job *job = malloc(sizeof *job);
    if (!job)
        return FAIL_MEMORY(err);
    *job = (struct job){.address = *address};
    pthread_mutex_init(&job->lock, NULL);
    pthread_cond_init(&job->finished, NULL);
    pthread_t thread;
    int rc = thread_start(&thread, job_main, job, err);
    if (rc) {
        free(job);
        return rc;
    }
    if (!await_job(job, deadline, cancel)) {
        pthread_detach(thread);
        return FAIL(err, cancel && *cancel ? ECANCELED : EHOSTUNREACH,
                    "cannot resolve '%s': no answer within the timeout; check the name servers, "
                    "or give the address",
                    address->host);
    }
    pthread_join(thread, NULL);
    if (job->result)
        rc = FAIL(err, EHOSTUNREACH, "cannot resolve '%s': %s; check the host name", address->host,
                  gai_strerror(job->result));
    else
        *list = job->list;
    free(job);
    return rc;
}
