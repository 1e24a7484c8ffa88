/* Stops a writer for good once a successor has used one of its JBODs. */
#include "writer/writer.h"

void writer_depose(struct writer *writer, const char *member, const struct error *finding)
{
    if (atomic_exchange(&writer->is_ending, true))
        return;
    error_set(&writer->why, ESTALE,
              "deposed by another writer, so this export has stopped for good: %s", finding->text);
    if (writer->handover)
        writer->handover->deposed = true;
    writer->deposed = true;
    writer->changes++;
    log_line(writer->log, "%s", writer->why.text);
    event_raise(writer->event, EVENT_DEPOSED, member);
}

int writer_check(const struct writer *writer, struct error *err)
{
    return writer->deposed ? FAIL(err, ESTALE, "%s", writer->why.text) : 0;
}
