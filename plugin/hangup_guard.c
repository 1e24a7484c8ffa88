/* The fault. nbdkit serves a connection with many worker threads. In 1.32.4 and the later 1.32s,
 * which Debian 12 has, and in 1.33.3 to 1.33.9, two of them can do this when the client hangs up:
 *
 *     worker 1                             worker 2
 *                                          sees that the connection is alive
 *     fails to send, or reads garbage      waits for its turn to send
 *     calls connection->close(SHUT_WR),
 *       which sets sockout to -1
 *                                          assert(sockout >= 0) aborts nbdkit, for every client
 *
 * That early close takes no lock against worker 2, so it has two more dangers. With `nbdkit -s` it
 * closes the descriptor, whose number a file of ours may have by the time that worker 2 writes.
 * With TLS it sends a farewell through the session that worker 2 is using.
 *
 * The guard. `close` is a function pointer in nbdkit's record of the connection, and we replace it.
 * Our early close only shuts the socket down. The client still sees the end of the stream, and the
 * descriptor stays valid, so worker 2 gets EPIPE, which nbdkit handles. The last close, after all
 * workers have ended, is nbdkit's own. No request runs any of this code.
 *
 * That record is private to nbdkit, so we touch it only after three checks: the program has the
 * fault and lacks the fix, its record of the thread behaves as we expect, and its record of the
 * connection has the export's name where we expect it. Delete this file once configure.ac requires
 * nbdkit 1.34. */
#include "hangup_guard.h"

#include "report.h"

#include <limits.h>
#include <link.h>
#include <nbdkit-plugin.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <string.h>
#include <sys/socket.h>

typedef void (*close_function)(int how);

/* The layouts of nbdkit's `struct connection` and `struct threadlocal`. Each is the same in every
 * release that has the fault. The fields that we do not use are there to place the others. */
struct connection_record {
    pthread_mutex_t locks[4];
    int status, status_pipe[2];
    void *tls_session;
    int worker_count;
    void *context, *default_names;
    uint32_t client_flags;
    uint16_t export_flags;
    bool negotiated[4];
    void *strings;
    size_t string_count, string_capacity;
    const char *meta_context_name, *export_name;
    int sockin, sockout;
    void (*receive)(void), (*send)(void);
    close_function close;
};

struct thread_record {
    char *name;
    size_t instance;
    int error;
    void *buffer;
    size_t buffer_size;
    struct connection_record *connection;
    void *context;
};

static pthread_once_t inspection = PTHREAD_ONCE_INIT;
static bool has_fault, has_thread_key;
static pthread_key_t thread_key; /* nbdkit keeps each thread's record under it. */
/* nbdkit has one close function for plain connections, and one for TLS. */
static _Atomic(close_function) plain_close, tls_close;

static bool has_text(const struct dl_phdr_info *program, const char *text)
{
    for (size_t i = 0; i < program->dlpi_phnum; i++) {
        const ElfW(Phdr) *segment = &program->dlpi_phdr[i];
        if (segment->p_type != PT_LOAD || (segment->p_flags & (PF_R | PF_W)) != PF_R)
            continue;
        /* NOLINTNEXTLINE(performance-no-int-to-ptr): the loader gives addresses as integers. */
        const void *start = (const void *)(program->dlpi_addr + segment->p_vaddr);
        if (memmem(start, segment->p_filesz, text, strlen(text)))
            return true;
    }
    return false;
}

/* nbdkit does not tell a plugin its version, and a distribution may apply the fix to any version.
 * So we look at the program's constants, where each assertion leaves its condition and the name of
 * its function. The fault came with an assertion of `sock >= 0`. The fix takes a lock in
 * connection_worker, and asserts that it got it. */
static int look_for_fault(struct dl_phdr_info *program, size_t size, void *unused)
{
    (void)size;
    (void)unused;
    bool has_known_layout = has_text(program, "1.32.") || has_text(program, "1.33.");
    has_fault = has_known_layout && has_text(program, "sock >= 0") &&
                !has_text(program, "connection_worker");
    return 1; /* The program comes first. The rest are libraries. */
}

/* Other libraries have keys too, and their values may not be pointers, so we must not read through
 * them. Instead we put a record of our own under the key, and see whether nbdkit writes to it. */
static bool is_thread_key(pthread_key_t key)
{
    void *value = pthread_getspecific(key);
    struct thread_record probe = {0};
    if (!value || pthread_setspecific(key, &probe))
        return false;
    nbdkit_set_error(INT_MAX);
    pthread_setspecific(key, value);
    nbdkit_set_error(0);
    return probe.error == INT_MAX;
}

static void inspect_nbdkit(void)
{
    dl_iterate_phdr(look_for_fault, NULL);
    if (!has_fault)
        return;
    /* glibc and musl number their keys from 0, and give NULL for one that is not in use. */
    for (pthread_key_t key = 0; key < PTHREAD_KEYS_MAX && !has_thread_key; key++) {
        has_thread_key = is_thread_key(key);
        thread_key = key;
    }
}

static struct connection_record *current_connection(void)
{
    const struct thread_record *thread = has_thread_key ? pthread_getspecific(thread_key) : NULL;
    return thread ? thread->connection : NULL;
}

static void guarded_close(int how)
{
    const struct connection_record *connection = current_connection();
    close_function own_close = atomic_load(connection->tls_session ? &tls_close : &plain_close);
    if (how == SHUT_WR)
        shutdown(connection->sockout, SHUT_WR); /* A pipe refuses, and ends at the last close. */
    else
        own_close(how);
}

void hangup_guard_apply(const char *export_name)
{
    pthread_once(&inspection, inspect_nbdkit);
    if (!has_fault)
        return;
    struct connection_record *connection = current_connection();
    if (!connection || connection->export_name != export_name) {
        report_change("this nbdkit can abort when a client hangs up, and the plugin cannot prevent "
                      "it; use nbdkit 1.34 or later");
        return;
    }
    /* A client may open several times. If it starts TLS in between, nbdkit replaces `close`. */
    if (connection->close == guarded_close)
        return;
    if (connection->tls_session)
        tls_close = connection->close;
    else
        plain_close = connection->close;
    connection->close = guarded_close;
    nbdkit_debug("guarding this connection against nbdkit's abort at a hang-up");
}
