/* The last writer may not know yet that it has a successor, and go on serving reads from its
 * cache until its trust period ends. If the successor acknowledged a write meanwhile, such a
 * read would return old data. So a new writer acknowledges no change until then:
 *
 *     last writer    --last answer from the server--[ trust period ]
 *     new writer                       --claim--[ grace            ]--acknowledges changes--> */
#include "writer/writer.h"

void writer_extend_grace(struct writer *writer, int64_t duration_ms)
{
    int64_t until = now_ms() + duration_ms + 1, known = writer->grace_until;
    while (duration_ms && known < until &&
           !atomic_compare_exchange_weak(&writer->grace_until, &known, until))
        continue;
}

void writer_await_grace(struct writer *writer)
{
    for (int64_t until; (until = writer->grace_until);) {
        int64_t left = until - now_ms();
        if (left > 0)
            sleep_ms(left);
        else
            atomic_compare_exchange_strong(&writer->grace_until, &until, 0);
    }
}
