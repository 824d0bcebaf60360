/* A compare-and-set register (adt/consensus/proposing.py) with two clients, through a change of
 * members and, with DELETION, one deletion of its name.
 *
 * A change's id is the ballot that first carries it. A value is the set of the ids that it builds
 * on, which stands for the result of any functions. Each call that returns is checked against
 * those that have returned before it. The scope also defines:
 *
 *     CALLS_0, CALLS_1    how many calls each client makes
 *     WRITERS, READERS    the sets of the clients whose calls may be changes, and reads
 *     BIDS_0, BIDS_1      how many ballots each client may prepare: at most 2
 *     STRAYS              lets states arrive outside any round */

#define STATE short
#define PACK(generation, promise, accepted) ((generation) << 8 | (promise) << 4 | (accepted))
#define GENERATION(s) ((s) >> 8)
#define PROMISE(s)    ((s) >> 4 & 15)
#define ACCEPTED(s)   ((s) & 15)
#define JOIN(a, b) (GENERATION(a) != GENERATION(b) -> MAX(a, b) : \
                    MAX(a & 496, b & 496) | MAX(ACCEPTED(a), ACCEPTED(b)))

#include "cluster.pml"

/* The clients' ballots alternate, and each leaves room for two successors. */
#define BALLOT(client, bid) (1 + 3 * (2 * (bid) + (client)))

short value[12];          /* by the ballot that carried it. Bit 0 is its generation. */
#define VALUE(s) (ACCEPTED(s) -> value[ACCEPTED(s)] : GENERATION(s))

byte last[REPLICAS];      /* the ballot that each had accepted when the deletion reached it */

inline enter(r, v, e) { view[r] = v }

hidden short merged;

inline merge_page(r, sent) {
    merged = JOIN(state[r], sent);
    when(GENERATION(merged) > GENERATION(state[r]), last[r] = ACCEPTED(state[r]));
    state[r] = merged
}

#define IDLE      0
#define DECIDING  1       /* in a call, between rounds */
#define LOOKING   2
#define PREPARING 3
#define ACCEPTING 4
#define STOPPED   5

typedef Client {
    Round call;
    byte phase, calls, bids;
    bool is_change;
    short request;        /* of the open round; between rounds, only the generation */
    short late;           /* an earlier request, which may still arrive */
    byte prepared;        /* a ballot, or 0 */
    short base;           /* the value that it found */
    short doubts;         /* the ids of this call's attempts that a rival may yet adopt */
    byte first_view;      /* of the open accept */
    byte agreeing;        /* who answered with exactly the join of the answers */
    byte ruling_out;      /* whose last state before the deletion lacks the accept's id */
    short attempts;       /* for the checks: all the ids that this call has sent */
    short before          /* for the checks: the latest value when this call began */
}
Client clients[2];

/* For the checks */
short longest[2];         /* of the values returned, by generation */
short discarded;          /* the other attempts of the changes that have returned */
#define EFFECTIVE ((longest[0] | longest[1]) & ~1)

#define IS_OPEN(c) (c.phase == LOOKING || c.phase == PREPARING || c.phase == ACCEPTING)
#define NEW_ID(c)  (c.phase == ACCEPTING -> value[ACCEPTED(c.request)] & \
                                            ONLY(ACCEPTED(c.request)) : 0)

#define my clients[id]
#define CALLS(id) (id -> CALLS_1 : CALLS_0)
#define BIDS(id)  (id -> BIDS_1 : BIDS_0)

inline drop_answers(id) { next_round(my.call); my.agreeing = 0; my.ruling_out = 0 }

inline client_learns(v) {
    my.call.under = my.call.under | v;
    printf("client %d's view is %d, target %d\n",
           id, COMMITTED(my.call.under), TARGET(my.call.under));
    drop_answers(id)
}

hidden short result;
hidden byte is_forked, is_behind, is_repeated;

/* The call returns `result`. For a change, that is the value just after it. */
inline succeed(id) {
    printf("client %d returns value %d\n", id, result);
    k = result & 1;
    is_forked = !WITHIN(result, longest[k]) && !WITHIN(longest[k], result);
    is_behind = k < (my.before & 1) || k == (my.before & 1) && !WITHIN(my.before, result);
    longest[k] = longest[k] | result;
    when(my.is_change, discarded = discarded | my.attempts & ~result);
    is_repeated = (EFFECTIVE & discarded) != 0;
    for (i : 0 .. 1) {
        j = EFFECTIVE & clients[i].attempts;
        when(j & j - 1, is_repeated = true)
    }
    assert(!is_forked);
    assert(!is_behind);
    assert(!is_repeated);
    when(my.is_change, reached("a change is accepted"));
    when(my.is_change && COMMITTED(my.call.under), reached("a change ends after a commit"));
    when(k && my.attempts & my.attempts - 1, reached("a change is made again after a deletion"));
    my.phase = IDLE; my.doubts = 0; my.attempts = 0; my.before = 0; my.is_change = false
}

inline give_up(id) {
    printf("client %d's outcome is unknown\n", id);
    reached("an outcome is unknown");
    my.phase = STOPPED; my.doubts = 0; my.before = 0
}

/* `result` includes an attempt in doubt, so the call returns what that attempt made. */
inline recall(id) {
    j = result & my.doubts;
    for (i : 1 .. 11) { when(HAS(j, i), result = value[i]) }
    reached("a rival adopts an attempt")
}

#define FOUND      my.call.found
#define IS_SETTLED ((HAS_QUORUMS(my.call.under, my.agreeing) || !RULE(LOOK_AGREED)) && \
                    (PROMISE(FOUND) <= ACCEPTED(FOUND) + 1 || !RULE(LOOK_CLOSED)))
#define IS_ADOPTED(v) (RULE(OWN_ID) && (v & my.doubts))

/* A settled value tells what became of the attempts in doubt. */
inline resolve(id) {
    result = VALUE(FOUND);
    if
    :: IS_SETTLED && IS_ADOPTED(result) -> recall(id); succeed(id)
    :: IS_SETTLED && !IS_ADOPTED(result) -> my.doubts = 0
    :: else
    fi
}

hidden byte ended;
hidden short sent_id;

inline conclude(id) {
    ended = my.phase; sent_id = NEW_ID(my); my.phase = DECIDING;
    if
    :: GENERATION(FOUND) > GENERATION(my.request) ->
        my.prepared = 0; my.base = 0;
        if
        :: my.doubts && RULE(DOUBT_ENDS) ||
           sent_id && !((RULE(LAST_QUORUMS) -> HAS_QUORUMS(my.call.under, my.ruling_out)
                                             : my.ruling_out) &&
                        (my.call.under == my.first_view || !RULE(FIRST_VIEW))) -> give_up(id)
        :: else -> my.doubts = 0
        fi
    :: else ->
        if
        :: ended == PREPARING ->
            when(PROMISE(FOUND) == PROMISE(my.request) || !RULE(PREPARE),
                 my.prepared = PROMISE(my.request); my.base = VALUE(FOUND))
        :: ended == ACCEPTING && (PROMISE(FOUND) == PROMISE(my.request) || !RULE(ACCEPT)) ->
            result = VALUE(my.request);
            when(my.calls < CALLS(id) && PROMISE(my.request) % 3 == 2,
                 my.prepared = PROMISE(my.request); my.base = result);
            when(my.is_change && !sent_id, recall(id));
            succeed(id)
        :: ended == LOOKING && !my.is_change ->
            if
            :: IS_SETTLED ->
                result = VALUE(FOUND);
                when(result > 1, reached("a look finds a change"));
                succeed(id)
            :: else
            fi
        :: else -> my.doubts = my.doubts | sent_id; resolve(id)
        fi
    fi;
#ifdef STRAYS
    when(ended != LOOKING, my.late = my.request);
#endif
    my.request = PACK(GENERATION(FOUND), 0, 0); my.first_view = 0;
    drop_answers(id);
    when(my.phase == IDLE && my.calls == CALLS(id), my.phase = STOPPED);
    when(my.phase == STOPPED, my.call.under = VIEW(3, 3); my.request = 0; my.bids = 0)
}

inline serve(id) {
    receive(me, my.call);
    merge_page(me, my.request);
    printf("%c answers (%d, %d, %d) with (%d, %d, %d)\n", NAME(me),
           GENERATION(my.request), PROMISE(my.request), ACCEPTED(my.request),
           GENERATION(state[me]), PROMISE(state[me]), ACCEPTED(state[me]));
    k = my.call.found;
    respond(me, my.call, state[me]);
    when(my.call.found != k, my.agreeing = 0);
    when(my.call.found == state[me] && my.phase != PREPARING, my.agreeing = my.agreeing | ONLY(me));
    if
    :: GENERATION(state[me]) > GENERATION(my.request) ->
        when(NEW_ID(my) && !(value[last[me]] & NEW_ID(my)),
             my.ruling_out = my.ruling_out | ONLY(me));
        my.call.found = PACK(1, 0, 0); my.agreeing = 0
    :: else
    fi;
    when(IS_OVER(my.call), conclude(id))
}

/* A request arrives, and the response is lost. */
#define MAY_GET_REQUEST(c) (IS_OPEN(c) && MAY_ANSWER(me, c.call) && \
                            JOIN(state[me], c.request) != state[me])

inline get_request(id) {
    receive(me, my.call);
    printf("%c gets (%d, %d, %d), and its response is lost\n", NAME(me),
           GENERATION(my.request), PROMISE(my.request), ACCEPTED(my.request));
    merge_page(me, my.request)
}

/* With STRAYS, a state may also arrive outside any round: as a late request, by anti-entropy, or
 * from a client's cache. */
#define STRAY(s) d_step { JOIN(state[me], s) != state[me] -> \
    printf("%c gets a stray (%d, %d, %d)\n", NAME(me), GENERATION(s), PROMISE(s), ACCEPTED(s)); \
    merge_page(me, s) }

proctype replica(byte me) {
    do
    :: d_step { IS_OPEN(clients[0]) && MAY_ANSWER(me, clients[0].call) -> serve(0) }
    :: d_step { IS_OPEN(clients[1]) && MAY_ANSWER(me, clients[1].call) -> serve(1) }
    :: d_step { IS_ASKING(0, me) -> serve_transfer(me, 0) }
    :: d_step { MAY_GET_PAGE(0, me) -> get_page(me, 0) }
    :: d_step { MAY_GET_REQUEST(clients[0]) -> get_request(0) }
    :: d_step { MAY_GET_REQUEST(clients[1]) -> get_request(1) }
#ifdef STRAYS
    :: STRAY(clients[0].late)
    :: STRAY(clients[1].late)
    :: STRAY(state[(me + 1) % REPLICAS])
    :: STRAY(state[(me + 2) % REPLICAS])
#endif
#ifdef DELETION
    :: d_step {
        !GENERATION(state[me]) && HAS(asked[view[me]], me) ->
        printf("%c gets the deletion\n", NAME(me));
        merge_page(me, 256)
    }
#endif
    od
}

inline begin(changes) {
    printf("client %d begins a call, change: %d\n", id, changes);
    my.calls++; my.is_change = changes; my.phase = DECIDING;
    my.before = (longest[1] -> longest[1] : longest[0])
}

inline prepare(bid) {
    my.request = my.request | PACK(0, BALLOT(id, bid), 0);
    my.bids = bid + 1; my.phase = PREPARING
}

proctype client(byte id) {
    do
    ON_NEWS(my.call, client_learns)
    :: d_step { my.phase == IDLE && HAS(READERS, id) -> begin(false) }
    :: d_step { my.phase == IDLE && HAS(WRITERS, id) -> begin(true) }
    :: d_step { my.phase == DECIDING && (!my.is_change || my.doubts) -> my.phase = LOOKING }
    :: d_step { my.phase == DECIDING && !my.prepared && my.bids == 0 && BIDS(id) > 0 -> prepare(0) }
    :: d_step { my.phase == DECIDING && !my.prepared && my.bids <= 1 && BIDS(id) > 1 -> prepare(1) }
    :: d_step {
        my.phase == DECIDING && my.prepared ->
        value[my.prepared] = my.base;
        if
        :: my.is_change && !IS_ADOPTED(my.base) ->
            value[my.prepared] = my.base | ONLY(my.prepared);
            my.attempts = my.attempts | ONLY(my.prepared)
        :: else
        fi;
        printf("client %d sends value %d in ballot %d\n", id, value[my.prepared], my.prepared);
        my.request = my.request | PACK(0, my.prepared + 1, my.prepared);
        my.prepared = 0; my.base = 0; my.first_view = my.call.under; my.phase = ACCEPTING
    }
    od
}

init {
    byte n;
    atomic {
        d_step { found_cluster(); skip };
        run_replicas_and_transfers(); run client(0); run client(1)
    }
}
