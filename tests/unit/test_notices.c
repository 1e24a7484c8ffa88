/* The queue before the alert program, on a clock of the test's own. */
#include "control/notices.h"
#include "support.h"

#include <stdio.h>

SUITE(notices);

static struct notices queue;

/* Everything that is due, as "event member," for each. */
static const char *told(int64_t now, bool hurry)
{
    static char text[4096];
    size_t size = 0;
    *text = '\0';
    for (struct notice notice; notices_take(&queue, now, hurry, &notice);)
        size += (size_t)snprintf(text + size, sizeof text - size, "%s %s,",
                                 event_name(notice.event), notice.member);
    return text;
}

Test(notices, every_event_has_its_name)
{
    for (enum event event = EVENT_DEGRADED; event <= EVENT_OUT_OF_SPACE; event++)
        notices_add(&queue, event, "a", 0);
    SAME_TEXT(told(0, false), "degraded a,rebuild-started a,clean a,failed a,deposed a,"
                              "block-healed a,block-lost a,out-of-space a,");
}

Test(notices, the_last_state_told_is_the_present_one)
{
    for (int flap = 0; flap < 1000; flap++) {
        notices_add(&queue, EVENT_DEGRADED, "a", flap);
        notices_add(&queue, EVENT_CLEAN, "", flap);
    }
    notices_add(&queue, EVENT_DEGRADED, "a", 1000);
    SAME_TEXT(told(1000, false), "clean ,degraded a,");
    CHECK(!notices_add(&queue, EVENT_DEGRADED, "a", 1001));
    notices_add(&queue, EVENT_CLEAN, "", 1002);
    notices_add(&queue, EVENT_DEGRADED, "a", 1003);
    notices_add(&queue, EVENT_DEGRADED, "b", 1003);
    SAME_TEXT(told(1003, false), "clean ,degraded a,degraded b,");
    CHECK(notices_add(&queue, EVENT_DEGRADED, "b", 1003 + NOTICE_REPEAT_MS));
}

Test(notices, an_incident_is_told_once_a_minute_and_holds_nothing_back)
{
    notices_add(&queue, EVENT_BLOCK_HEALED, "a", 0);
    SAME_TEXT(told(0, false), "block-healed a,");
    for (int now = 1; now < 1000; now++)
        notices_add(&queue, EVENT_BLOCK_HEALED, "a", now);
    notices_add(&queue, EVENT_BLOCK_HEALED, "b", 1000);
    notices_add(&queue, EVENT_DEGRADED, "a", 1000);
    SAME_TEXT(told(1000, false), "block-healed b,degraded a,");
    SAME_TEXT(told(NOTICE_REPEAT_MS, false), "block-healed a,");
    SAME_TEXT(told(NOTICE_REPEAT_MS + 1, true), "");
    notices_add(&queue, EVENT_BLOCK_HEALED, "a", NOTICE_REPEAT_MS + 1);
    SAME_TEXT(told(NOTICE_REPEAT_MS + 1, true), "block-healed a,");
}

Test(notices, a_full_queue_drops_and_counts_the_oldest)
{
    notices_add(&queue, EVENT_BLOCK_LOST, "a", 0);
    told(0, false);
    for (int number = 0; number < MAX_NOTICES + 5; number++) {
        char member[16];
        snprintf(member, sizeof member, "%d", number);
        notices_add(&queue, EVENT_DEGRADED, member, 0);
    }
    CHECK(notices_waiting(&queue) == MAX_NOTICES && queue.dropped == 5);
    CHECK(strncmp(told(0, false), "degraded 5,", strlen("degraded 5,")) == 0);
}
