/* A volume as JSON, for the seeds of several targets. */
#ifndef JBOD_TESTS_FUZZ_SAMPLES_H
#define JBOD_TESTS_FUZZ_SAMPLES_H

#define SAMPLE_ID(digit) "0000000000000000000000000000000" digit

#define SAMPLE_MEMBER(digit, state)                                                                \
    "{\"member\":\"" SAMPLE_ID(digit) "\",\"server\":\"" SAMPLE_ID(                                \
        digit) "\",\"address\":\"host" digit ":3333\",\"state\":\"" state "\",\"votes\":true}"
#define SAMPLE_MEMBERS                                                                             \
    SAMPLE_MEMBER("1", "in sync")                                                                  \
    "," SAMPLE_MEMBER("2", "stale") "," SAMPLE_MEMBER("3", "witnes"                                \
                                                           "s")
#define SAMPLE_OUTLINE                                                                             \
    "{\"term\":2,\"events\":9,\"size\":1048576,\"copies\":2,\"majority\":true,\"closed\":false,"   \
    "\"members\":[" SAMPLE_MEMBERS "]}"

#endif
