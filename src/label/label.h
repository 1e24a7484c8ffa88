/* The label that makes a JBOD a member of an array. docs/formats.md gives the layout.
 *
 * Every array is a row of mirrors, concatenated or striped. Linear and stripe arrays have mirrors
 * of one copy, which is why any member can be replaced in service. A label describes the whole
 * row's shape and the member's own mirror. */
#ifndef JBOD_LABEL_LABEL_H
#define JBOD_LABEL_LABEL_H

#include "util/error.h"
#include "util/id.h"

enum {
    MARKER_SIZE = 256,
    LABEL_SIZE = 2048,
    HEADER_PAGE = 4096, /* The marker, two label slots and the bitmap have a page each. */
    BITMAP_OFFSET = 3 * HEADER_PAGE,
    HEADER_SIZE = 4 * HEADER_PAGE,
    VOLUME_RECORDS_SIZE = HEADER_SIZE + 2 * HEADER_PAGE, /* A volume adds two promise slots. */
    MAX_COPIES = 8,
    MAX_MEMBERS = 32,
    MAX_REGIONS = 8 * 504 * 8,
    LABEL_ADDRESS_SIZE = 128,
    MAX_ANCESTORS = 24,
    MAX_EXTRAS = 128,
    VOTERS_FOR_MAJORITY = 3, /* A volume with fewer follows the rules of a plain mirror. */
};

enum array_level { LEVEL_LINEAR = 1, LEVEL_STRIPE, LEVEL_MIRROR, LEVEL_RAID10 };

enum copy_state {
    COPY_IN_SYNC = 1,
    COPY_STALE,   /* Lacks the regions in the bitmap. */
    COPY_EMPTY,   /* Lacks everything. */
    COPY_WITNESS, /* A volume's member that keeps labels and no data. */
};

struct array_shape {
    struct id array;
    enum array_level level;
    uint32_t mirrors, copies; /* `copies` is how many make a mirror clean. */
    uint64_t chunk;           /* 0 unless striped. */
    uint64_t data_offset;
    bool is_volume; /* A mirror in a pool. Its labels are version 3, and twice as long. */
};

struct roster_entry {
    struct id member;
    struct id replaces; /* That member leaves once this one is in sync. */
    enum copy_state state;
    /* The member's own label is known to have reached `seen_*`, and may be from `tried_writer`. */
    uint64_t seen_writer, seen_events, tried_writer;
    char address[LABEL_ADDRESS_SIZE];
    bool is_failed_by_operator; /* The operator failed it, so it does not rejoin by itself. */
    /* How far an empty copy's rebuild has come. Below this region it is merely stale. */
    uint32_t rebuilt;
    struct id server; /* For a volume: the pool server that has the member, */
    bool votes;       /* and whether it counts towards a majority. */
};

/* An earlier writer, and the newest of its labels that the next one started from. */
struct ancestor {
    uint64_t writer, events;
};

/* How a linear array has grown. Its export is each part's base, in order, and then the extras. */
struct growth {
    uint64_t base_size; /* Of this part; 0 if it was appended. */
    uint64_t origin;    /* Random if it was appended. */
    /* The first part's label alone has the rest, so one label decides what a growth has done. */
    uint32_t extra_count;
    uint8_t extra_parts[MAX_EXTRAS];
    uint64_t extra_sizes[MAX_EXTRAS];
    uint64_t origins[MAX_MEMBERS];
};

struct label {
    struct array_shape shape;
    uint32_t mirror; /* Its place in the row. */
    uint64_t data_size, region_size;
    struct id member;
    uint64_t writer; /* The name of the writer that wrote this label. */
    uint64_t events; /* Counts label writes. */
    uint32_t roster_size;
    struct roster_entry roster[MAX_COPIES];
    struct ancestor ancestors[MAX_ANCESTORS]; /* Newest first. */
    bool has_growth;                          /* That makes it version 2, and twice as long. */
    struct growth growth;
    /* The rest is for a volume; see mirror/majority.c. */
    uint64_t term;        /* Each writer takes a higher one than any before it. */
    bool needs_majority;  /* Otherwise the rules of a plain mirror hold. */
    bool is_closed;       /* Its writer stopped in good order, and wrote nothing afterwards. */
    bool is_restarting;   /* Its writer stopped so that another could serve the same NBD client. */
    bool is_unfinished;   /* It is a draft that an import or a copy is filling. */
    struct id manifest;   /* The digest of its list of snapshots, or none. */
    bool is_rolling_back; /* Its heads are to be emptied, and put on the manifest's base. */
};

const char *level_name(enum array_level level);
const char *copy_state_name(enum copy_state state);
int level_parse(const char *name, enum array_level *level, struct error *err);
/* A linear array stays the same array when parts are appended, and a volume when its number of
 * copies is set. */
bool shape_equal(const struct array_shape *a, const struct array_shape *b);
const struct roster_entry *label_find(const struct label *label, const struct id *member);

void marker_encode(uint8_t bytes[MARKER_SIZE]);
void label_encode(const struct label *label, uint8_t bytes[LABEL_SIZE]);
/* ENODATA: no label, or a torn one. ENOTSUP: an unknown version. EINVAL: impossible contents. */
int label_decode(const uint8_t bytes[LABEL_SIZE], struct label *label, struct error *err);
/* The second half of a label that has growth. They fail as above. */
void growth_encode(const struct label *label, uint8_t bytes[LABEL_SIZE]);
int growth_decode(const uint8_t bytes[LABEL_SIZE], struct label *label, struct error *err);

/* Likewise, the second half of a volume's label. */
void votes_encode(const struct label *label, uint8_t bytes[LABEL_SIZE]);
int votes_decode(const uint8_t bytes[LABEL_SIZE], struct label *label, struct error *err);

/* Both halves, as they lie in a slot. */
int label_decode_page(const uint8_t page[HEADER_PAGE], struct label *label, struct error *err);

/* Whether `present` is more than half of `voters`. Both are sets of members, as bits. */
static inline bool is_majority(unsigned voters, unsigned present)
{
    return 2 * __builtin_popcount(voters & present) > __builtin_popcount(voters);
}

/* `volume recover` makes one copy the volume without asking the others. It starts a new era, which
 * is the upper half of the term, and members from an earlier era count for nothing. */
static inline uint64_t era_of(uint64_t term)
{
    return term >> 32;
}

static inline uint64_t first_term_of(uint64_t era)
{
    return era << 32;
}

#endif
