#include "jbodctl/pool_command.h"

#include "cli/cli.h"
#include "cli/progress.h"
#include "volume/config.h"

#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

static atomic_bool is_stopping;
static struct progress progress;

static void print_note(const char *line)
{
    progress_erase(&progress);
    puts(line);
    fflush(stdout);
}

static void warn(const char *line)
{
    progress_erase(&progress);
    print_warning(line);
}

static void draw_progress(const char *what, const char *volume, uint64_t done, uint64_t total)
{
    static char title[2 * VOLUME_NAME_SIZE];
    char now[sizeof title];
    snprintf(now, sizeof now, "%s %.24s", what, volume);
    if (strcmp(now, title) != 0) {
        progress_erase(&progress);
        progress = (struct progress){.title = memcpy(title, now, sizeof title)};
    }
    progress_draw(&progress, done, total);
}

static void begin_stopping(int number)
{
    enum { PATIENCE_SECONDS = 20 };
    (void)number;
    is_stopping = true;
    alarm(PATIENCE_SECONDS);
}

/* A volume that is let go in good order can be attached at once. A second signal does not wait, and
 * SIGALRM ends a command that is stuck on something silent. */
static void stop_gently_on_signals(void)
{
    struct sigaction action = {.sa_handler = begin_stopping,
                               .sa_flags = (int)(SA_RESETHAND | SA_RESTART)};
    sigaction(SIGINT, &action, NULL);
    sigaction(SIGTERM, &action, NULL);
}

struct census *open_pool(const struct invocation *invocation, int failure)
{
    static struct psk *psk;
    struct pool_config config;
    struct target target = invocation->target;
    struct census *census;
    struct error err;
    die_on_error(pool_config_find(invocation->pool, &config, &err), EXIT_USAGE, &err);
    if (!target.psk && *config.psk_path.text) {
        die_on_error(psk_load(config.psk_path.text, &psk, &err), failure, &err);
        psk_warn(psk, print_warning);
        target.psk = psk;
    }
    struct observer observer = {print_note, warn, draw_progress, &is_stopping};
    die_on_error(census_open(&target, &config.servers, &observer, &census, &err), failure, &err);
    return census;
}

struct census *open_pool_for_change(const struct invocation *invocation)
{
    struct census *census = open_pool(invocation, EXIT_FAILURE);
    stop_gently_on_signals();
    return census;
}

struct census *take_census(const struct invocation *invocation, int failure)
{
    struct error err;
    struct census *census = open_pool(invocation, failure);
    die_on_error(census_take(census, NULL, &err), failure, &err);
    return census;
}

void send_notes_to_stderr(struct census *census)
{
    census->observer.note = warn;
}

json_object *require(json_object *report, int failure)
{
    if (!report)
        die(failure, "out of memory");
    return report;
}

int finish(struct census *census, int rc, const struct error *err)
{
    progress_erase(&progress);
    census_close(census);
    die_on_error(rc, EXIT_FAILURE, err);
    return EXIT_SUCCESS;
}

const char *name_at(const struct invocation *invocation, size_t index)
{
    struct error err;
    die_on_error(volume_name_check(invocation->words[index], &err), EXIT_USAGE, &err);
    return invocation->words[index];
}

struct snapshot_name volume_or_snapshot_at(const struct invocation *invocation, size_t index)
{
    struct snapshot_name name;
    struct error err;
    die_on_error(snapshot_name_parse(invocation->words[index], &name, &err), EXIT_USAGE, &err);
    return name;
}

struct snapshot_name snapshot_at(const struct invocation *invocation, size_t index)
{
    struct snapshot_name name = volume_or_snapshot_at(invocation, index);
    if (!*name.snapshot)
        die(EXIT_USAGE, "name a snapshot, as in %s@SNAP; 'jbodctl volume list' shows them",
            name.volume);
    return name;
}
