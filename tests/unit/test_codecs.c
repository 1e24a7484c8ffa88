/* The pure encoders and parsers. Expected bytes come from the specifications. */
#include "raw_client.h"
#include "support.h"
#include "util/parse.h"
#include "wire/extension.h"
#include "wire/offer.h"
#include "wire/packet.h"
#include "wire/signature.h"

SUITE(codecs);

Test(codecs, ops_have_the_published_layouts)
{
    static const uint32_t WRITE_TO_DISK_9_BLOCK_A5[] = {0x9a514000, 0x164000a5, 0x00029647,
                                                        0x000079a5, 0x00007a59};
    for (size_t i = 0; i < PUBLISHED_DIALECTS; i++) {
        struct dialect dialect = dialect_named(DIALECT_NAMES[i]);
        SAME_TEXT(dialect_format(&dialect).text, DIALECT_NAMES[i]);
        CHECK(op_encode(&dialect, COMMAND_WRITE_BLOCK, 9, 0xa5) == WRITE_TO_DISK_9_BLOCK_A5[i]);

        uint32_t ignored_bits = ~op_encode(&dialect, COMMAND_UNKNOWN, 15, 255);
        struct operation found = op_decode(&dialect, WRITE_TO_DISK_9_BLOCK_A5[i] | ignored_bits);
        CHECK(found.command == COMMAND_WRITE_BLOCK && found.disk == 9 && found.block == 0xa5);
    }
}

Test(codecs, malformed_and_overlapping_dialects_are_refused)
{
    static const char *const NAMES[] = {"",
                                        "len8",
                                        "len8-14-28",
                                        "len9-0-6-10",
                                        "info5-0-5-10",
                                        "info5-27-0-4",
                                        "len8-0-6-25",
                                        "len8-0-6-10x",
                                        "len8-0--6-10",
                                        "len8-4294967296-6-10"};
    struct dialect dialect;
    for (size_t i = 0; i < COUNT_OF(NAMES); i++)
        CHECK(dialect_parse(NAMES[i], &dialect, &err) == EINVAL && strstr(err.text, NAMES[i]));
}

Test(codecs, packets_have_the_published_framings)
{
    static const struct {
        enum framing framing;
        bool failed, has_block;
        const char *header;
    } CASES[] = {
        {FRAMING_LEN8, false, false, "\0\x08\1\2\3\4\0\0"},
        {FRAMING_LEN8, true, true, "\1\x08\1\2\3\4\xff\xff"},
        {FRAMING_INFO5, true, false, "\1\2\3\4\1"},
        {FRAMING_INFO5, false, true, "\1\2\3\4\2"},
    };
    uint8_t block[CLASSIC_BLOCK_SIZE], bytes[PACKET_MAX_SIZE];
    struct packet packet;
    random_fill(block, sizeof block);
    for (size_t i = 0; i < COUNT_OF(CASES); i++) {
        size_t header = packet_header_size(CASES[i].framing);
        size_t payload = CASES[i].has_block ? sizeof block : 0;
        CHECK(packet_encode(CASES[i].framing, 0x01020304, CASES[i].failed, payload ? block : NULL,
                            bytes) == header + payload);
        SAME_BYTES(bytes, CASES[i].header, header);
        SAME_BYTES(bytes + header, block, payload);
        SUCCEEDS(packet_decode_header(CASES[i].framing, bytes, &packet, &err));
        CHECK(packet.op == 0x01020304 && packet.failed == CASES[i].failed &&
              packet.has_block == CASES[i].has_block);
    }
    CHECK(packet_decode_header(FRAMING_LEN8, (uint8_t[8]){0, 9}, &packet, &err) == EPROTO);
}

Test(codecs, signatures_are_the_start_of_sha1_and_parse_only_when_whole)
{
    static const char OF_ZEROS[] = "SIG(disk,block)  3   7 : 0xb3 0x76 0x88 0x5a 0xc8 0x45 0x2b "
                                   "0x6c 0xbf 0x9c 0xed 0x81 0xb1 0x08 0x0b \n";
    uint8_t text[CLASSIC_BLOCK_SIZE] = {0};
    struct signature signature, parsed;
    unsigned index;
    SUCCEEDS(signature_of(text, &signature, &err));
    signature_format(&signature, 3, 7, text);
    SAME_TEXT((char *)text, OF_ZEROS);
    CHECK(signature_parse(text, &index, &parsed) && index == 3 * 256 + 7);
    SAME_BYTES(&parsed, &signature, sizeof parsed);

    for (size_t length = sizeof OF_ZEROS - sizeof "0x0b \n"; length; length--) {
        text[length] = '\0';
        CHECK(!signature_parse(text, &index, &parsed));
    }
    signature_format(&signature, 16, 0, text);
    CHECK(!signature_parse(text, &index, &parsed));
}

Test(codecs, offers_and_answers_round_trip_and_differ)
{
    uint8_t block[CLASSIC_BLOCK_SIZE];
    struct offer offer;
    struct answer answer;
    offer_encode(&(struct offer){1, 258, true, false, 0x1234, 0x5678}, block);
    SAME_BYTES(block, "JBODEXT?\0\1\1\2\1\0\x12\x34", 16);
    CHECK(offer_decode(block, &offer) && !answer_decode(block, &answer));
    CHECK(offer.oldest_version == 1 && offer.newest_version == 258 && offer.extension &&
          !offer.tls && offer.port == 0x1234 && offer.dialled_port == 0x5678);

    answer_encode(&(struct answer){1, "forged\nline", {{7}}}, block);
    CHECK(answer_decode(block, &answer) && !offer_decode(block, &offer) && answer.version == 1);
    SAME_TEXT(answer.reason, "forged?line");
    CHECK(block[210] == 7 && answer.local_socket.bytes[0] == 7);
}

Test(codecs, extension_requests_round_trip)
{
    struct ext_request sent = {EXT_WRITE, EXT_FLAG_FUA, 2, UINT64_C(3) << 56, 4}, found;
    uint8_t bytes[EXT_REQUEST_SIZE];
    ext_request_encode(&sent, bytes);
    SAME_BYTES(bytes, "JBRQ\0\x11\0\1\0\0\0\0\0\0\0\2\3\0\0\0\0\0\0\0\0\0\0\0\0\0\0\4", 32);
    SUCCEEDS(ext_request_decode(bytes, &found, &err));
    SAME_BYTES(&found, &sent, sizeof sent);
    bytes[0]++;
    CHECK(ext_request_decode(bytes, &found, &err) == EPROTO);
}

static int carry_reply(struct ext_reply *reply)
{
    uint8_t bytes[EXT_REPLY_SIZE];
    ext_reply_encode(reply, bytes);
    return ext_reply_decode(bytes, reply, &err);
}

Test(codecs, extension_replies_map_errors_and_bound_lengths)
{
    static const int ERRORS[][2] = {{0, 0},         {ENOSPC, ENOSPC}, {EDQUOT, ENOSPC},
                                    {EROFS, EROFS}, {ESTALE, ESTALE}, {ELOOP, EIO}};
    for (size_t i = 0; i < COUNT_OF(ERRORS); i++) {
        uint32_t longest = ERRORS[i][0] ? EXT_MAX_MESSAGE : EXT_MAX_TRANSFER;
        struct ext_reply reply = {.error = ERRORS[i][0], .tag = UINT64_MAX, .length = longest};
        SUCCEEDS(carry_reply(&reply));
        CHECK(reply.error == ERRORS[i][1] && reply.tag == UINT64_MAX && reply.length == longest);
        reply.length++;
        CHECK(carry_reply(&reply) == EPROTO);
    }
}

Test(codecs, extension_info_round_trips_unless_impossible)
{
    const struct ext_info good = {{{1}}, {{2}}, {{3}},       {{4}},           {{5}},    6,  4 * GIB,
                                  GIB,   4,     EXT_DURABLE, DEFAULT_DIALECT, "holder", 750};
    struct ext_info found = {0}, bad[] = {good, good, good, good};
    uint8_t bytes[EXT_INFO_SIZE];
    ext_info_encode(&good, bytes);
    SUCCEEDS(ext_info_decode(bytes, &found, &err));
    SAME_BYTES(&found, &good, offsetof(struct ext_info, grace_ms) + sizeof good.grace_ms);

    bad[0].disks = 0;
    bad[1].disk_size++;
    bad[2].size = UINT64_MAX;
    bad[3].dialect.disk_shift = 29;
    for (size_t i = 0; i < COUNT_OF(bad); i++) {
        ext_info_encode(&bad[i], bytes);
        CHECK(ext_info_decode(bytes, &found, &err) == EPROTO);
    }
}

Test(codecs, extents_lie_within_the_request)
{
    for (uint64_t sent = 0, length; sent <= 3; sent++) {
        uint8_t bytes[EXT_EXTENT_SIZE];
        bool hole;
        ext_extent_encode(sent, sent == 2, bytes);
        int rc = ext_extent_decode(bytes, 2, &length, &hole, &err);
        CHECK(sent % 3 ? !rc && length == sent && hole == (sent == 2) : rc == EPROTO);
    }
}

Test(codecs, addresses)
{
    static const char *const GOOD[][2] = {{"jbod-1.example", "jbod-1.example:3333"},
                                          {"127.0.0.1:65535", "127.0.0.1:65535"},
                                          {"::1", "[::1]:3333"},
                                          {"[::1]", "[::1]:3333"},
                                          {"[fe80::1%lo]:1", "[fe80::1%lo]:1"}};
    static const char *const BAD[] = {"",     ":1",   "a:",     "a:0", "a:65536",
                                      "a:1x", "[::1", "[::1]1", "a b"};
    struct address address;
    for (size_t i = 0; i < COUNT_OF(GOOD); i++) {
        SUCCEEDS(address_parse(GOOD[i][0], &address, &err));
        SAME_TEXT(address.text, GOOD[i][1]);
    }
    for (size_t i = 0; i < COUNT_OF(BAD); i++)
        CHECK(address_parse(BAD[i], &address, &err) == EINVAL && strstr(err.text, BAD[i]));
}

Test(codecs, sizes_and_seconds)
{
    static const char *const BAD[] = {
        "", "0", "-1", "1 1", "1,5G", "K", "1KK", "8192P", "18446744073709551616"};
    uint64_t size;
    CHECK(!parse_size("size", "513", &size, &err) && size == 513);
    CHECK(!parse_size("size", "64k", &size, &err) && size == 65536);
    CHECK(!parse_size("size", "8191PiB", &size, &err) && size == UINT64_C(8191) << 50);
    for (size_t i = 0; i < COUNT_OF(BAD); i++)
        CHECK(parse_size("--disk-size", BAD[i], &size, &err) && strstr(err.text, "--disk-size"));
    SAME_TEXT(size_format(1023).text, "1023 bytes");
    SAME_TEXT(size_format(1536 * MIB).text, "1.5 GiB");

    int64_t ms;
    CHECK(!parse_seconds("timeout", "0.25", 100, &ms, &err) && ms == 250);
    CHECK(parse_seconds("timeout", "0.05", 100, &ms, &err) == EINVAL);
    CHECK(parse_seconds("timeout", "nan", 0, &ms, &err) == EINVAL);
}
