#include "export/raw.h"

#include "mirror/verify.h"
#include "transport/tcp.h"
#include "util/numbers.h"
#include "util/parse.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

enum { RETRY_MS = 100 };

static const char *address_of(const struct raw *raw)
{
    return remote_address(raw->remote)->text;
}

static int assemble(struct raw *raw, struct error *err)
{
    static const struct address_list NONE;
    struct address_list servers = {1, {*remote_address(raw->remote)}};
    struct array_options options = raw->options;
    options.servers = &servers;
    options.spares = options.sources = options.salvages = &NONE;
    options.degraded = false;
    options.continues = true;
    struct array *array;
    if (writer_check(options.remote.writer, err) || array_assemble(&options, &array, err))
        return error_nonzero(err->code);
    array_expect(array, &raw->newcomer); /* Users are waiting, and its disk may hang. */
    if (array_start(array, err)) {
        block_close(array_block(array));
        return error_nonzero(err->code);
    }
    raw->array = array;
    log_line(options.remote.writer->log,
             "%s is now a mirror; from the next start name server=%s server=%s", address_of(raw),
             address_of(raw), raw->newcomer.text);
    return 0;
}

int raw_become_array(struct raw *raw, struct error *err)
{
    int rc = 0;
    pthread_mutex_lock(&raw->lock);
    remote_retire(raw->remote);
    while (!raw->array && (rc = assemble(raw, err)) && rc != ESTALE && rc != EINVAL &&
           now_ms() - raw->labelled_at < raw->options.remote.reconnect_ms)
        sleep_ms(RETRY_MS);
    pthread_mutex_unlock(&raw->lock);
    return rc ? FAIL(err, rc == ESTALE ? ESTALE : ENOTCONN, "%s", err->text) : 0;
}

/* `request` and `totals` are NULL outside a scrub. */
static void note_losses(struct raw *raw, uint64_t offset, const struct verdict *verdict,
                        const struct scrub_request *request, struct scrub_totals *totals)
{
    for (size_t i = 0; i < verdict->count; i++) {
        uint64_t at = offset + i * SUM_BLOCK, length = min_u64(SUM_BLOCK, raw->block.size - at);
        if (verdict->sums[i].state != SUM_UNREADABLE)
            continue;
        damage_note_lost(raw->options.damage, 0, address_of(raw), at);
        if (request) {
            request->found_lost(request->context, at, length);
            totals->unreadable += length;
        }
    }
}

static void find_losses(struct raw *raw, const struct block_request *failed)
{
    struct verdict verdict;
    struct error ignored;
    uint64_t end = min_u64(round_up(failed->offset + failed->length, SUM_BLOCK), raw->block.size);
    for (uint64_t at = round_down(failed->offset, SUM_BLOCK);
         at < end && !verify_step(raw->remote, at, end, false, &verdict, &ignored);
         at += verdict.length)
        note_losses(raw, at, &verdict, NULL, NULL);
}

/* Adding the header ends the connection. That is no outage, so it must not fail a request even if
 * reconnect= allows no wait. */
static bool await_conversion(struct raw *raw)
{
    pthread_mutex_lock(&raw->converting);
    pthread_mutex_unlock(&raw->converting);
    return raw->array;
}

static int raw_submit(struct block *block, const struct block_request *request, struct error *err)
{
    struct raw *raw = (struct raw *)block;
    if (!raw->array) {
        int rc = block_submit(raw->remote, request, err);
        if (request->op == BLOCK_READ && block_is_unreadable(rc) &&
            block_has(raw->remote, BLOCK_GIVES_SUMS))
            find_losses(raw, request);
        if (!rc || !remote_may_have_header(raw->remote))
            return rc;
        if (rc == ESTALE)
            rc = raw_become_array(raw, err);
        else if (rc == ENOTCONN && await_conversion(raw))
            rc = 0;
        if (rc)
            return rc;
    }
    return block_submit(array_block(raw->array), request, err);
}

static struct block *beneath(struct block *block)
{
    struct raw *raw = (struct raw *)block;
    return raw->array ? array_block(raw->array) : raw->remote;
}

static unsigned raw_traits(struct block *block)
{
    return block_traits(beneath(block));
}

static int64_t raw_trusted_until(struct block *block)
{
    return block_trusted_until(beneath(block));
}

static void raw_close(struct block *block)
{
    struct raw *raw = (struct raw *)block;
    block_close(raw->remote);
    if (raw->array)
        block_close(array_block(raw->array));
    free(raw);
}

static int take_over(struct raw *raw, struct error *err)
{
    const struct writer *writer = raw->options.remote.writer;
    if (remote_mark(raw->remote, err))
        return FAIL_WITHIN(err, "cannot record this writer");
    if (writer->retain_size || writer->is_resuming)
        remote_flush_inheritance(raw->remote);
    return 0;
}

_Static_assert((int)SCRUB_RECORD_SIZE == (int)EXT_NOTE_SIZE,
               "the scrub's record is the whole note");

static void load_scrub(struct raw *raw)
{
    uint8_t note[EXT_NOTE_SIZE];
    struct error ignored; /* The export works without it. */
    if (!remote_read_note(raw->remote, note, &ignored))
        last_scrub_load(raw->options.last_scrub, note, raw->options.remote.writer->log);
}

void raw_store_scrub(struct raw *raw)
{
    uint8_t note[EXT_NOTE_SIZE];
    struct error err;
    if (block_has(raw->remote, BLOCK_WRITABLE) &&
        last_scrub_encode(raw->options.last_scrub, note) &&
        remote_write_note(raw->remote, note, &err) && err.code != ENOTSUP)
        log_line(raw->options.remote.writer->log, "cannot store the scrub's result: %s", err.text);
}

int raw_move(struct raw *raw, const struct address *old, const struct address *address,
             struct error *err)
{
    if (raw->options.remote.target.dial)
        return FAIL(err, EINVAL,
                    "the export is an embedded JBOD, not an array, and has no server to replace");
    if (!tcp_same_endpoint(old, remote_address(raw->remote)))
        return FAIL(err, ENOENT, "the export is the raw JBOD at %s, not an array with %s",
                    address_of(raw), old->text);
    int rc = remote_move(raw->remote, address, err);
    if (rc == ESTALE)
        return FAIL(err, EINVAL,
                    "%s; the export is one raw JBOD, not an array, so replace can only follow its "
                    "server. To copy it, 'add' makes it a mirror",
                    err->text);
    return rc;
}

int raw_open(const struct array_options *options, struct raw **out, struct error *err)
{
    static const struct block_ops OPS = {.submit = raw_submit,
                                         .traits = raw_traits,
                                         .close = raw_close,
                                         .trusted_until = raw_trusted_until};
    struct raw *raw = calloc(1, sizeof *raw);
    if (!raw)
        return FAIL_MEMORY(err);
    raw->block.ops = &OPS;
    raw->options = *options;
    pthread_mutex_init(&raw->lock, NULL);
    pthread_mutex_init(&raw->converting, NULL);
    raw->options.remote.target.address = options->servers->items[0];
    struct remote_options remote = raw->options.remote;
    remote.slot = handover_take_slot(remote.writer->handover, &remote.target.address);
    bool is_member = false;
    int rc = remote_open(&remote, NULL, &raw->remote, err);
    if (!rc && !remote.writer->is_resuming)
        rc = header_has_marker(raw->remote, &is_member, err);
    if (!rc && !is_member)
        rc = take_over(raw, err);
    if (!rc && !is_member)
        load_scrub(raw);
    *out = rc || is_member ? NULL : raw;
    if (*out)
        raw->block.size = raw->remote->size;
    else
        raw_close(&raw->block);
    return rc;
}

void raw_report(struct raw *raw, struct array_report *report)
{
    struct member_report *row = &report->members[0];
    memset(report, 0, offsetof(struct array_report, members));
    *row = (struct member_report){.is_open = true};
    remote_report(raw->remote, &row->remote);
    bool up = row->remote.state == REMOTE_UP;
    report->count = 1;
    report->is_recovering = row->remote.state == REMOTE_DOWN;
    report->state = up && !row->remote.has_lost_writes ? HEALTH_CLEAN : HEALTH_FAILED;
    if (up)
        row->state = "active";
    else if (raw->options.remote.writer->deposed)
        row->state = "deposed";
    else
        row->state = row->remote.state == REMOTE_REFUSED ? "faulty" : "unreachable";
    snprintf(row->address, sizeof row->address, "%s", address_of(raw));
    snprintf(row->detail, sizeof row->detail, "%s",
             up && !row->remote.is_full && !row->remote.has_lost_writes ? ""
                                                                        : row->remote.why.text);
}

int raw_scrub(struct raw *raw, const struct scrub_request *request, struct scrub_totals *totals,
              struct error *err)
{
    struct verdict verdict;
    uint64_t size = raw->block.size;
    if (request->source)
        return FAIL(err, EINVAL, "the export has one copy, so there is no source to choose");
    for (; totals->checked < size; totals->checked += verdict.length) {
        if (!request->progress(request->context, totals->checked, size))
            return FAIL(err, ECANCELED, "the scrub was interrupted");
        if (verify_step(raw->remote, totals->checked, size, true, &verdict, err))
            return err->code;
        note_losses(raw, totals->checked, &verdict, request, totals);
    }
    return 0;
}

const char *raw_growth_advice(struct raw *raw)
{
    struct remote_report report;
    remote_report(raw->remote, &report);
    if (raw->options.remote.target.dial)
        return report.durable ? "enlarge it with size= and grow=true at the next start"
                              : "one in RAM cannot be enlarged, so nbdcopy it to a larger one";
    return report.durable
               ? "enlarge it with jbod_server --grow"
               : "a vendor server or one in RAM cannot be enlarged, so nbdcopy it to a larger one";
}

int raw_grow(struct raw *raw, uint64_t size, struct error *err)
{
    uint64_t now = raw->block.size;
    if (block_submit(raw->remote, &INTERNAL_FLUSH, err)) /* It waits for a server that restarts. */
        return err->code;
    uint64_t most = remote_capacity(raw->remote);
    if (size && size < now)
        return FAIL(err, EINVAL, "the export has %" PRIu64 " bytes, and cannot shrink", now);
    if (size && size != most)
        return FAIL(err, EINVAL,
                    "a raw export is its whole JBOD, of %" PRIu64 " bytes; leave out --size", most);
    if (most == now)
        return FAIL(err, EALREADY, "there is no new space: %s has %s; %s", address_of(raw),
                    size_format(now).text, raw_growth_advice(raw));
    if (block_do(raw->remote, BLOCK_TRIM, now, most - now, NULL, err) ||
        block_submit(raw->remote, &INTERNAL_FLUSH, err))
        return err->code;
    remote_resize(raw->remote, most);
    raw->block.size = most;
    return 0;
}
