/* The majority rule of src/mirror/majority.c, with the plain mirror's rules that it passes into and
 * out of. `run` sets the members and the bounds, and docs/testing.md says what is left out.
 *
 * Two writers are alive at a time. Either may stall for ever, which is also how it dies, and a
 * new one may start at any moment. Any request or reply may be lost. A set of members is a mask.
 *
 * Claims. A writer can use a member from when it reads the member's label until another writer
 * writes there: a lapsed claim is resumed only if the server's last writer is unchanged
 * (writer/continuity.c). That is all that `claims` records, so a lease may end at any time.
 *
 * Data. `current` is the set of copies that have every acknowledged write. `check` asserts that
 * whatever a writer may read, from a copy or from its cache, has them all.
 *
 * Each WITHOUT_ macro takes out one step of the rule. */

#define MEMBERS 4
#define ALL (COPIES | WITNESSES)
#define BIT(n) (1 << (n))
#define HAS(set, n) (((set) >> (n)) & 1)
#define COUNT(set) (HAS(set, 0) + HAS(set, 1) + HAS(set, 2) + HAS(set, 3))
#define IS_MAJORITY(voters, set) (2 * COUNT((voters) & (set)) > COUNT(voters))
#define OUTRANKS(a, b) (a.term > b.term || (a.term == b.term && a.events > b.events))

typedef Label {
    byte term; /* 0 on a blank member. */
    byte events, listed, voters, in_sync;
    bit needs_majority
}

typedef Writer {
    Label label;
    byte claims;
    byte actives, joined, seated; /* ROLE_ACTIVE; ROLE_JOINING or ROLE_RESYNCING; is_seated. */
    byte admitting;              /* Members that wait for the label of rule 10. */
    byte to_fence;
    byte written;                /* The copies that took a write that is not yet acknowledged. */
    bit is_serving, is_recorded, votes_are_recorded;
    bit is_superseded            /* Another writer has acknowledged a write, unknown to it. */
}

Label labels[MEMBERS];
byte promises[MEMBERS];
Writer writers[3]; /* The older, the newer, and one that is being elected. */
byte current, blanks;

/* The choices and the scratch space of one step. They are zero between steps. */
byte w, member, present, stored, answered;
byte i, best, plain, most;

#define ME writers[w]
#define SAY(step) \
    printf(step); \
    printf(" by term %d: member %d, stored %d, answered %d\n", \
           ME.label.term, member, stored, answered)
#define LIVE(writer) (writer.actives | writer.joined | writer.seated)

inline copy_label(to, from)
{
    to.term = from.term; to.events = from.events; to.listed = from.listed;
    to.voters = from.voters; to.in_sync = from.in_sync; to.needs_majority = from.needs_majority
}

inline clear_label(old)
{
    old.term = 0; old.events = 0; old.listed = 0; old.voters = 0; old.in_sync = 0;
    old.needs_majority = 0
}

inline end_writer()
{
    clear_label(ME.label);
    ME.claims = 0; ME.actives = 0; ME.joined = 0; ME.seated = 0; ME.admitting = 0; ME.to_fence = 0;
    ME.written = 0; ME.is_serving = 0; ME.is_recorded = 0; ME.votes_are_recorded = 0;
    ME.is_superseded = 0
}

inline move_writer(place)
{
    copy_label(place.label, ME.label);
    place.claims = ME.claims; place.actives = ME.actives; place.joined = ME.joined;
    place.seated = ME.seated; place.admitting = ME.admitting; place.to_fence = ME.to_fence;
    place.written = ME.written; place.is_serving = ME.is_serving;
    place.is_recorded = ME.is_recorded; place.votes_are_recorded = ME.votes_are_recorded;
    place.is_superseded = ME.is_superseded;
    end_writer()
}

/* Adds any part of `from` to `set`. */
inline choose_some(set, from)
{
    if :: HAS(from, 0) -> set = set | 1 :: true fi;
    if :: HAS(from, 1) -> set = set | 2 :: true fi;
    if :: HAS(from, 2) -> set = set | 4 :: true fi;
    if :: HAS(from, 3) -> set = set | 8 :: true fi
}

inline choose_member(from)
{
    if
    :: HAS(from, 0) -> member = 0
    :: HAS(from, 1) -> member = 1
    :: HAS(from, 2) -> member = 2
    :: HAS(from, 3) -> member = 3
    fi
}

inline note_writes(set)
{
    writers[0].claims = writers[0].claims & ~(w == 0 -> 0 : set);
    writers[1].claims = writers[1].claims & ~(w == 1 -> 0 : set)
}

inline store_label(set)
{
    for (i : 0 .. MEMBERS - 1) {
        if
        :: HAS(set, i) ->
            copy_label(labels[i], ME.label);
            /* A promise that the label covers says no more than the label. */
            promises[i] = (promises[i] > ME.label.term -> promises[i] : 0)
        :: else
        fi
    }
    note_writes(set)
}

/* copy_assign_disk */
inline outrank(n)
{
    ME.label.events = (labels[n].events > ME.label.events -> labels[n].events : ME.label.events)
}

/* mirror_drop */
inline drop(set)
{
    if
    :: (set) ->
        ME.is_recorded = 0;
        ME.label.in_sync = ME.label.in_sync & ~(set);
        most = (set); /* `set` may depend on the roles. */
        ME.actives = ME.actives & ~most;
        ME.joined = ME.joined & ~most
    :: else
    fi
}

/* Rule 3. Rule 8 would hold back more writes, but none needs that. */
inline acknowledge()
{
    if
    :: ME.written && ME.is_recorded ->
        current = current & ME.written;
        ME.written = 0;
        writers[1 - w].is_superseded = writers[1 - w].is_serving
    :: else
    fi
}

/* Rule 6: choose_copies and election_count, on the members in `present`. */
inline elect()
{
    best = MEMBERS; plain = MEMBERS; most = 0;
    for (i : 0 .. MEMBERS - 1) { /* prefer_highest_term, election_next_term */
        if
        :: HAS(present, i) ->
            if :: best == MEMBERS || OUTRANKS(labels[i], labels[best]) -> best = i :: else fi;
            if
            :: !labels[i].needs_majority &&
               (plain == MEMBERS || labels[i].events > labels[plain].events) -> plain = i
            :: else
            fi;
            most = (labels[i].term > most -> labels[i].term : most);
            most = (promises[i] > most -> promises[i] : most)
        :: else
        fi
    }
    best = (labels[best].needs_majority -> best : plain);
    copy_label(ME.label, labels[best]);
    ME.label.term = most + 1;
    ME.claims = present & ME.label.listed;

    most = 0; /* decide_standings */
    for (i : 0 .. MEMBERS - 1) {
        if
        :: HAS(present & ME.label.in_sync, i) && labels[i].events >= most ->
            ME.actives = (labels[i].events > most -> 0 : ME.actives) | BIT(i);
            most = labels[i].events
        :: else
        fi
    }
    ME.to_fence = present & ME.label.in_sync & ~ME.actives;
    ME.seated = ME.claims & ~ME.actives & (ME.label.needs_majority -> ALL : WITNESSES);
    for (i : 0 .. MEMBERS - 1) {
        if :: HAS(LIVE(ME), i) -> outrank(i) :: else fi
    }

    if
    :: ME.label.term > TERMS || !ME.actives ||
       (ME.label.needs_majority -> !IS_MAJORITY(ME.label.voters, ME.claims)
                                 : ME.label.in_sync & ~present) ->
        end_writer()
    :: else
    fi
}

/* Rule 6: election_promise, which reaches the members in `stored`. */
inline promise()
{
    SAY("start");
#ifndef WITHOUT_PROMISE
    for (i : 0 .. MEMBERS - 1) {
        if :: HAS(stored, i) -> promises[i] = ME.label.term :: else fi
    }
    note_writes(stored);
    if
    :: ME.label.needs_majority && !IS_MAJORITY(ME.label.voters, stored) -> end_writer()
#ifndef WITHOUT_PLAIN_PROMISE
    :: !ME.label.needs_majority && ME.label.in_sync & ~stored -> end_writer()
#endif
    :: else
    fi
#endif
}

/* Rule 5: mirror_fence, for the first copy that is due. */
inline fence()
{
    SAY("fence");
    most = ME.to_fence & -ME.to_fence;
    ME.to_fence = ME.to_fence & ~most;
    ME.label.in_sync = ME.label.in_sync & ~most;
    ME.label.events++;
    store_label(stored & most);
    if :: !ME.label.needs_majority && !(stored & most) -> end_writer() :: else fi
}

/* commit_once. The label reaches `stored`, and the writer hears so from `answered`. */
inline commit()
{
    SAY("commit");
    if
    :: !ME.is_serving -> ME.label.in_sync = ME.label.in_sync & ME.actives /* mirror_begin */
    :: else
    fi;
    ME.label.events++;
    store_label(stored);
    if
    :: !(answered & ME.actives) ||
       (!ME.is_serving && !ME.label.needs_majority && ME.actives & ~answered) ->
        if :: !ME.is_serving -> end_writer() :: else fi
    :: else ->
#ifndef WITHOUT_MAJORITY_RECORD
        if
        :: ME.label.needs_majority && !IS_MAJORITY(ME.label.voters, answered) -> /* Rule 7. */
            drop((ME.actives | ME.joined) & ~answered);
            if :: !ME.is_serving -> end_writer() :: else fi
        :: else ->
#endif
            ME.is_recorded = 1;
            ME.votes_are_recorded = 1;
            drop((ME.actives | ME.joined) & ~answered);
            if :: ME.is_recorded -> follow_record() :: else fi
#ifndef WITHOUT_MAJORITY_RECORD
        fi
#endif
    fi
}

inline admit(set)
{
    ME.seated = ME.seated | ((set) & WITNESSES);
    ME.joined = ME.joined | ((set) & COPIES);
    ME.is_recorded = 0
}

/* What waits for mirror_record to return. */
inline follow_record()
{
    acknowledge();
    ME.is_serving = 1;
    ME.seated = ME.seated & WITNESSES; /* mirror_unseat_copies */
    ME.actives = ME.actives | (ME.joined & ME.label.in_sync); /* Rule 4. */
    ME.joined = ME.joined & ~ME.actives;
    if :: ME.admitting -> admit(ME.admitting); ME.admitting = 0 :: else fi
}

/* member_readmit */
inline readmit()
{
    SAY("readmit");
    ME.seated = ME.seated & ~BIT(member);
    if
    :: labels[member].term > ME.label.term -> end_writer()
    :: else ->
        ME.claims = ME.claims | BIT(member);
        outrank(member);
        if
#ifndef WITHOUT_RETURN_RULE
        :: ME.label.needs_majority && (!labels[member].term || promises[member] > ME.label.term) ->
            ME.admitting = BIT(member); /* Rule 10. */
            ME.is_recorded = 0
#endif
        :: else -> admit(BIT(member))
        fi
    fi
}

/* try_broadcast. A superseded writer's data overwrites newer data. */
inline write()
{
    SAY("write");
    note_writes(stored);
    if :: ME.is_superseded -> current = current & ~stored :: else fi;
    if
    :: stored & ME.actives ->
        ME.written = stored;
        drop((ME.actives | ME.joined) & ~stored);
        acknowledge()
    :: else
    fi
}

/* A whole resync, and the first half of promote. */
inline resync()
{
    SAY("resync");
    note_writes(BIT(member));
    current = (current & ~BIT(member)) | (ME.actives & ME.claims & ~current -> 0 : BIT(member));
    ME.label.in_sync = ME.label.in_sync | BIT(member);
    ME.is_recorded = 0
}

inline note_vote_change()
{
    ME.is_recorded = 0;
    ME.votes_are_recorded = 0
}

#ifdef WITHOUT_ONE_AT_A_TIME
#define MAY_CHANGE_VOTES ME.is_serving
#else
#define MAY_CHANGE_VOTES (ME.is_serving && ME.votes_are_recorded) /* Rule 9. */
#endif

/* change_one_vote */
inline give_vote()
{
    SAY("give_vote");
    most = ME.label.voters | BIT(member);
    if
    :: (COUNT(most) < 3 && !ME.label.needs_majority) || IS_MAJORITY(most, LIVE(ME)) ->
        ME.label.voters = most;
        ME.label.needs_majority = ME.label.needs_majority || COUNT(most) >= 3;
        note_vote_change()
    :: else
    fi
}

/* remove_from_roster, for the operator or after a replacement. */
inline remove()
{
    SAY("remove");
    most = ALL & ~BIT(member);
    if
    :: ME.actives & most &&
       (!ME.label.needs_majority || IS_MAJORITY(ME.label.voters & most, LIVE(ME))) ->
        if :: HAS(ME.label.voters, member) -> note_vote_change() :: else -> ME.is_recorded = 0 fi;
        ME.label.listed = ME.label.listed & most;
        ME.label.voters = ME.label.voters & most;
        ME.label.in_sync = ME.label.in_sync & most;
        ME.actives = ME.actives & most; ME.joined = ME.joined & most; ME.seated = ME.seated & most
    :: else
    fi
}

/* Rule 8, as in mirror_publish_traits. A writer can renew its trust in any member that it can use.
 * Its trust in the others has run out by the end of its successor's grace. */
#define TRUSTS_A_COPY (ME.actives & ME.claims)
#define TRUSTS_A_MAJORITY IS_MAJORITY(ME.label.voters, LIVE(ME) & ME.claims)
#if defined WITHOUT_MAJORITY_TRUST
#define MAY_READ TRUSTS_A_COPY
#elif defined WITHOUT_COPY_TRUST
#define MAY_READ (ME.label.needs_majority -> TRUSTS_A_MAJORITY : TRUSTS_A_COPY)
#else
#define MAY_READ (TRUSTS_A_COPY && (!ME.label.needs_majority || TRUSTS_A_MAJORITY))
#endif

/* Forgetting a writer that can never again read or write saves many states. No copy becomes active
 * without a label, and no label is written without an active copy. */
#ifdef WITHOUT_COPY_TRUST
#define IS_FINISHED false
#else
#define IS_FINISHED \
    ((!TRUSTS_A_COPY && !ME.to_fence) || (!ME.is_serving && ME.label.events >= EVENTS))
#endif

/* Only the replay of a trail prints. */
inline print_members()
{
    for (i : 0 .. MEMBERS - 1) {
        printf("  [%d.%d voters %d%c sync %d promise %d]", labels[i].term, labels[i].events,
               labels[i].voters, (labels[i].needs_majority -> 'm' : 'p'), labels[i].in_sync,
               promises[i])
    }
    printf("  current %d\n", current)
}

inline check()
{
    print_members();
    for (i : 0 .. 1) {
        w = i;
        ME.claims = ME.claims & (LIVE(ME) | ME.admitting | ME.to_fence); /* A return claims anew. */
        if
        :: ME.is_serving && MAY_READ ->
            assert(!ME.is_superseded);
            assert(!(ME.actives & ME.claims & ~current))
        :: else
        fi;
        if :: IS_FINISHED -> end_writer() :: else fi
    }
    if :: !writers[1].label.term -> w = 0; move_writer(writers[1]) :: else fi;
    w = 0; member = 0; present = 0; stored = 0; answered = 0;
    i = 0; best = 0; plain = 0; most = 0
}

#define LABELLED ((labels[0].term > 0) | (labels[1].term > 0) << 1 | \
                  (labels[2].term > 0) << 2 | (labels[3].term > 0) << 3)
#define MAY_LABEL (ME.label.term && ME.label.events < EVENTS)
#define IS_IDLE (ME.is_serving && !ME.admitting) /* Nothing holds `membership`. */
#define RETURNING (ME.label.listed & ~(ME.actives | ME.joined | (ME.seated & ME.claims)))
#define RESYNCING (ME.joined & ME.claims & ~ME.label.in_sync)
#define CANDIDATES ((ME.actives | ME.seated) & ~ME.label.voters)

inline take_a_step()
{
    if
    :: MAY_LABEL && ME.to_fence ->
        if :: stored = ME.claims :: true fi;
        d_step { fence() }
    :: MAY_LABEL && !ME.to_fence ->
        choose_some(stored, ME.actives & ME.claims);
        choose_some(answered, stored);
        if
        :: answered -> /* The active copies go first. */
            choose_some(present, (ME.joined | ME.seated) & ME.claims);
            stored = stored | present;
            choose_some(answered, present)
        :: else
        fi;
        d_step { commit() }
    :: ME.is_serving && ME.is_recorded ->
        choose_some(stored, (ME.actives | ME.joined) & ME.claims);
        d_step { write() }
    :: IS_IDLE && RETURNING ->
        choose_member(RETURNING);
        d_step { readmit() }
    :: IS_IDLE && ME.is_recorded && TRUSTS_A_COPY && RESYNCING ->
        choose_member(RESYNCING);
        d_step { resync() }
    :: IS_IDLE && MAY_CHANGE_VOTES && CANDIDATES ->
        choose_member(CANDIDATES);
        d_step { give_vote() }
    :: IS_IDLE && MAY_CHANGE_VOTES && ME.label.listed & LEAVERS ->
        choose_member(ME.label.listed & LEAVERS);
        d_step { remove() }
    :: IS_IDLE && MAY_CHANGE_VOTES && ME.label.needs_majority && COUNT(ME.label.voters) < 3 ->
        d_step { ME.label.needs_majority = 0; note_vote_change() }
    :: else
    fi
}

/* If the new writer is elected, either of the other two lives on. */
inline start_a_writer()
{
    w = 2;
    choose_some(present, LABELLED);
    if :: present -> d_step { elect(); skip } :: else fi;
    if
    :: ME.label.term ->
#ifndef WITHOUT_PROMISE
        choose_some(stored, ME.claims);
#endif
        d_step { promise() }
    :: else
    fi;
    if
    :: ME.label.term ->
        if
        :: writers[1].label.term -> d_step { w = 1; move_writer(writers[0]); w = 2 }
        :: writers[0].label.term || !writers[1].label.term
        fi;
        d_step { move_writer(writers[1]) }
    :: else
    fi
}

inline blank_a_member()
{
    choose_member(LABELLED);
    d_step {
        blanks++;
        clear_label(labels[member]);
        promises[member] = 0;
        current = current & ~BIT(member);
        writers[0].claims = writers[0].claims & ~BIT(member);
        writers[1].claims = writers[1].claims & ~BIT(member)
    }
}

init {
    d_step { /* One writer serves a clean volume. */
        ME.label.term = 1; ME.label.listed = ALL; ME.label.voters = VOTERS;
        ME.label.in_sync = COPIES; ME.label.needs_majority = COUNT(VOTERS) >= 3;
        ME.claims = ALL; ME.actives = COPIES; ME.seated = WITNESSES;
        ME.is_serving = 1; ME.is_recorded = 1; ME.votes_are_recorded = 1;
        store_label(ALL);
        current = COPIES;
        check()
    }
    do
    :: atomic {
        if
        :: if :: writers[0].label.term -> w = 0 :: writers[1].label.term -> w = 1 fi;
           take_a_step()
        :: start_a_writer()
        :: blanks < BLANKS -> blank_a_member()
        fi;
        d_step { check() }
    }
    od
}
