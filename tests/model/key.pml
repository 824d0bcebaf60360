/* One key of a CASMap, whose tombstone is erased while two clients try to create the key again.
 *
 * The key had version 1, and was deleted in epoch 0. Each client prepares a ballot once, and sends
 * an accept if it finds no entry. Client 0 may instead be the deleter, whose accept prepared its
 * next ballot. At most one may succeed, with a version above 1. The scope also defines:
 *
 *     FIRST_EPOCH         in which the search begins
 *     BEHIND              the founders that missed the deletion, if that is epoch 0
 *     CLIENTS             1 or 2 */

#define STATE short
#define PACK(promise, accepted) ((promise) << 6 | (accepted))
#define PROMISE(s)  ((s) >> 6 & 63)
#define ACCEPTED(s) ((s) & 63)
#define RETIRED     4096  /* the replica's retired version is 1 */
#define JOIN(a, b)  (((a) | (b)) & RETIRED | MAX((a) & 4032, (b) & 4032) | \
                     MAX(ACCEPTED(a), ACCEPTED(b)))

#include "cluster.pml"

#ifndef BEHIND
#define BEHIND 0
#endif

/* Ballots. Each leaves room for its successor. */
#define OLD_WRITE 1
#define DELETION  2
#define BALLOT(e, client) (8 * (e) + 4 + 2 * (client))
#define EPOCH_OF(ballot)  ((ballot) >> 3)

#define VOID_AFTER 5
#define LAST_EPOCH 5
#define HAS_VALUE(s)  (ACCEPTED(s) && ACCEPTED(s) != DELETION)
#define MADE_IN(s)    EPOCH_OF((RULE(PROMISE_KEEPS) -> PROMISE(s) : ACCEPTED(s)))
#define IS_VOID(s, e) (PROMISE(s) && !HAS_VALUE(s) && MADE_IN(s) + VOID_AFTER <= (e))
#define ERASED(s, retires) ((s) & RETIRED | (ACCEPTED(s) && retires -> RETIRED : 0))

byte newest = FIRST_EPOCH;
short owed[REPLICAS];     /* what each had when its epoch and view began, until all members have it */

inline enter(r, v, e) {
    when(view[r] != v || epoch[r] != e, owed[r] = state[r] & ~RETIRED);
    view[r] = v;
    epoch[r] = e
}

hidden short taken;

inline take(r) {
    when(IS_VOID(taken, epoch[r]), taken = ERASED(taken, RULE(VOID_RETIRES)));
    state[r] = JOIN(state[r], taken)
}

inline merge_page(r, sent) {
    taken = (RULE(RETIRED_MOVES) -> sent : sent & ~RETIRED);
    take(r)
}

/* Ends every step of a replica. */
inline take_stock() {
    for (i : 0 .. REPLICAS - 1) {
        k = newest < LAST_EPOCH && epoch[i] == newest && !IS_PENDING(view[i]);
        if
        :: k ->
            k = false;
            for (j : 0 .. REPLICAS - 1) {
                when(HAS(members[COMMITTED(view[i])], j) && JOIN(state[j], owed[i]) != state[j],
                     k = true)
            }
        :: else
        fi;
        when(!k, owed[i] = 0)
    }
    skip  /* a loop may not end a d_step */
}

/* The clients (consensus/proposing.py) */

#define IDLE      0
#define PREPARING 1
#define ACCEPTING 2
#define STOPPED   3

typedef Client {
    Round call;
    byte phase, born;
    short request;
    bool is_above         /* whether the version that it sends is above 1 */
}
Client clients[2];

#define my clients[id]
#define IS_OPEN(c) (c.phase == PREPARING || c.phase == ACCEPTING)

bool was_created;
hidden byte is_forked, is_reused, is_back;

inline client_learns(v) {
    my.call.under = my.call.under | v;
    printf("client %d's view is %d, target %d\n",
           id, COMMITTED(my.call.under), TARGET(my.call.under));
    next_round(my.call)
}

inline stop(id) {
    next_round(my.call);
    my.phase = STOPPED; my.request = 0; my.born = 0; my.is_above = false;
    my.call.under = VIEW(3, 3); my.call.heard = 0
}

#define FOUND my.call.found

inline conclude(id) {
    if
    :: IS_SPREAD(my.call) -> next_round(my.call)
    :: !IS_SPREAD(my.call) && PROMISE(FOUND) != PROMISE(my.request) -> stop(id)
    :: !IS_SPREAD(my.call) && PROMISE(FOUND) == PROMISE(my.request) && my.phase == ACCEPTING ->
        printf("client %d has created the key\n", id);
        is_forked = was_created; is_reused = !my.is_above;
        assert(!is_forked);
        assert(!is_reused);
        when(COMMITTED(my.call.under), reached("a change ends after a commit"));
        was_created = true;
        stop(id)
    :: else ->
        is_back = ACCEPTED(FOUND) == OLD_WRITE;
        assert(!is_back);
        k = PROMISE(my.request);
        if
        :: HAS_VALUE(FOUND) || RULE(OWN_EPOCH) && EPOCH_OF(k) < my.call.greatest -> stop(id)
        :: else ->
            when(!ACCEPTED(FOUND), reached("a prepare finds the key erased"));
            my.is_above = ACCEPTED(FOUND) || FOUND & RETIRED;
            my.phase = ACCEPTING; my.request = PACK(k + 1, k); my.born = my.call.greatest;
            next_round(my.call)
        fi
    fi
}

/* A prepare that is refused as too old is sent again as it is, so only an accept can be. */
#define IS_REFUSED(c) (c.phase == ACCEPTING && IS_STALE(c.born, epoch[me]))

inline get_request(id) {
    receive(me, my.call);
    when(!IS_REFUSED(my), state[me] = JOIN(state[me], my.request));
    printf("%c gets (%d, %d) in epoch %d, and holds (%d, %d)\n", NAME(me), PROMISE(my.request),
           ACCEPTED(my.request), epoch[me], PROMISE(state[me]), ACCEPTED(state[me]))
}

inline serve(id) {
    get_request(id);
    if
    :: IS_REFUSED(my) -> stop(id)
    :: else ->
        printf("%c answers client %d\n", NAME(me), id);
        respond(me, my.call, state[me]);
        when(IS_OVER(my.call), conclude(id))
    fi;
    take_stock()
}

inline bid(e) {
    printf("client %d bids in epoch %d\n", id, e);
    my.phase = PREPARING; my.request = PACK(BALLOT(e, id), 0)
}

proctype client(byte id) {
    do
    ON_NEWS(my.call, client_learns)
    :: d_step { my.phase == IDLE -> my.call.heard = newest; bid(newest) }
    :: d_step { my.phase == IDLE && newest == LAST_EPOCH -> bid(0) }  /* it has heard of none */
    od
}

/* The replicas */

#define IS_MEMBER(r) HAS(members[COMMITTED(view[me])], r)
#define MAY_ASK(c)   (IS_OPEN(c) && MAY_ANSWER(me, c.call))
#define IS_NEW(c)    (JOIN(state[me], c.request) != state[me])
#define MAY_PULL(peer) (IS_MEMBER(me) && IS_MEMBER(peer) && !IS_PENDING(view[me]) \
    && WITHIN(view[peer], view[me]) && epoch[peer] <= epoch[me] \
    && JOIN(state[me], state[peer]) != state[me])

inline pull(peer) {
    printf("%c pulls from %c in epoch %d\n", NAME(me), NAME(peer), epoch[me]);
    enter(peer, view[me], epoch[me]);
    taken = state[peer];
    take(me);
    take_stock()
}

/* What erasure.pml makes sure of by pulls: all have what each had when the epoch began. */
#define IS_READY(r) (!IS_MEMBER(r) || epoch[r % REPLICAS] == newest && \
                     view[r % REPLICAS] == view[me] && !owed[r % REPLICAS])

proctype replica(byte me) {
    do
    :: d_step { MAY_ASK(clients[0]) -> serve(0) }
    :: d_step { MAY_ASK(clients[1]) -> serve(1) }
    :: d_step { MAY_ASK(clients[0]) && IS_NEW(clients[0]) -> get_request(0); take_stock() }
    :: d_step { MAY_ASK(clients[1]) && IS_NEW(clients[1]) -> get_request(1); take_stock() }
    :: d_step { IS_ASKING(0, me) -> serve_transfer(me, 0); take_stock() }
    :: d_step { MAY_GET_PAGE(0, me) -> get_page(me, 0); take_stock() }
    :: d_step { MAY_PULL(0) -> pull(0) }
    :: d_step { MAY_PULL(1) -> pull(1) }
#if REPLICAS > 2
    :: d_step { MAY_PULL(2) -> pull(2) }
#endif
    :: d_step {
        IS_MEMBER(me) && !IS_PENDING(view[me]) && newest < LAST_EPOCH &&
        IS_READY(0) && IS_READY(1) && IS_READY(2) ->
        newest++;
        printf("%c begins epoch %d\n", NAME(me), newest);
        enter(me, view[me], newest);
        take_stock()
    }
    :: d_step {
        epoch[me] < newest && HAS(asked[view[me]], me) ->
        printf("%c hears of epoch %d\n", NAME(me), newest);
        enter(me, view[me], newest);
        take_stock()
    }
    :: d_step {
        HAS(commits, 1) && HAS(members[1], me) && view[me] != VIEW(1, 1) ->
        printf("%c hears of the commit\n", NAME(me));
        enter(me, VIEW(1, 1), epoch[me]);
        take_stock()
    }
    :: d_step {
        IS_VOID(state[me], epoch[me]) ->
        printf("%c erases (%d, %d)\n", NAME(me), PROMISE(state[me]), ACCEPTED(state[me]));
        reached("a tombstone is erased");
        when(clients[0].phase == ACCEPTING || clients[1].phase == ACCEPTING,
             reached("a tombstone is erased during an accept"));
        state[me] = ERASED(state[me], RULE(RETIRES));
        take_stock()
    }
    od
}

init {
    byte n;
    atomic {
        if
        :: clients[0].phase = ACCEPTING; clients[0].is_above = true;
           clients[0].request = PACK(DELETION + 2, DELETION + 1)
        :: skip
        fi;
        d_step {
            found_cluster();
            for (i : 0 .. REPLICAS - 1) {
                when(HAS(FOUNDERS, i),
                     epoch[i] = FIRST_EPOCH; state[i] = PACK(DELETION + 1, DELETION));
                when(HAS(BEHIND, i), state[i] = PACK(OLD_WRITE + 1, OLD_WRITE))
            }
            skip
        };
        run_replicas_and_transfers();
        for (n : 0 .. CLIENTS - 1) { run client(n) }
        n = 0
    }
}
