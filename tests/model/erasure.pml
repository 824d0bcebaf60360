/* One key of a map, through a deletion, the erasure of its tombstone, and a change of members.
 *
 * At first the founders hold an old write. A deleter's tombstone, made in epoch 0, is on its way
 * to each of them, and may arrive at any time or never. One client runs any number of rounds with a
 * cache. It may begin as the sender of the old write or of the tombstone, and once it has read
 * that the key is gone, it may write the key again.
 *
 * The observer checks that deleted data never comes back, and that no acknowledged write is lost.
 * The scope may also define:
 *
 *     REWRITE             lets the client write the key again
 *     EXTRA_EPOCHS        how many epochs may follow the one in which the tombstone becomes void */

/* The key's cells, in the order of their stamps. */
#define ABSENT    0
#define LOW_WRITE 1  /* a later write with a stamp below the tombstone's: see EPOCH_STAMPS */
#define OLD_WRITE 2
#define TOMBSTONE 3
#define NEW_WRITE 4

#define STATE byte
#define JOIN(a, b) MAX(a, b)

#include "cluster.pml"

#define VOID_FROM  (RULE(FOURTH_EPOCH) -> (RULE(FIFTH_EPOCH) -> 5 : 4) : 3)
#define LAST_EPOCH (VOID_FROM + EXTRA_EPOCHS)
#ifndef EXTRA_EPOCHS
#define EXTRA_EPOCHS 0
#endif
#define UNLESS_VOID(cell, e) (cell == TOMBSTONE && e >= VOID_FROM -> ABSENT : cell)

byte pulled[REPLICAS];    /* whom each has pulled from, in its epoch and under its view */
byte ready_in[REPLICAS];  /* when it last had pulled from all. Others may hear of that late. */
#define NOW(r) (1 + (epoch[r] << 4 | view[r]))

inline enter(r, v, e) {
    when(view[r] != v || epoch[r] != e, pulled[r] = 0);
    view[r] = v;
    epoch[r] = e
}

inline merge_page(r, cell) { state[r] = JOIN(state[r], UNLESS_VOID(cell, epoch[r])) }

byte have_erased;         /* the replicas that have erased the tombstone */
byte newest;              /* the greatest epoch that has begun */

/* What the observer knows. */
byte latest = OLD_WRITE;  /* the last cell that a call may have returned or acknowledged */
byte holders[3];          /* for each view, who has held the tombstone under it */
#define VIEW_NUMBER(v) (COMMITTED(v) + TARGET(v))

/* The client. It always has a round open, which nobody need answer. */
Round call;
byte candidate, born;
byte own;                 /* its change, until quorums have acknowledged it */
byte known;               /* the replicas that it may have a version from */
bool is_confirmed = true; /* until then, its round is the empty one */
bool is_outdated;         /* the candidate is not sent */
bool was_refused, is_vouched, answers_differ;  /* in the open round */

/* Whether a replica may have erased nothing since the version that the client has from it. */
#define VOUCHES(r) (HAS(known, r) && (candidate >= TOMBSTONE || !HAS(have_erased, r)))
#define SENT (is_confirmed -> (is_outdated -> own : candidate) : ABSENT)

inline close_round() {
    next_round(call);
    was_refused = false; is_vouched = false; answers_differ = false
}

inline forget() {
    candidate = own; known = 0; is_outdated = false;
    when(!own, born = 0)
}

inline hold_back() { is_outdated = true; born = 0 }

inline client_learns(v) {
    printf("the client has the view (%d, %d)\n", COMMITTED(v), TARGET(v));
    call.under = v;
    close_round();
    is_confirmed = (IS_PENDING(v) -> !RULE(EMPTY_PENDING) : !RULE(EMPTY_COMMITTED));
    when((IS_PENDING(v) -> RULE(FORGET_PENDING) : RULE(FORGET_COMMITTED)), forget())
}

/* client/proposal.py and client/generations.py */
inline conclude() {
    if
    :: !is_confirmed -> printf("the client's empty round ends\n"); is_confirmed = true
    :: is_confirmed && IS_SPREAD(call)
    :: is_confirmed && !IS_SPREAD(call) && was_refused ->
        printf("the client was refused\n");
        reached("a state is refused");
        if
        :: own -> own = ABSENT; forget()  /* the outcome is unknown */
        :: else -> hold_back()
        fi
    :: else ->
        if
        :: is_outdated && (is_vouched || !RULE(CACHE_VALIDATED)) ->
            printf("the client keeps its outdated cache\n");
            reached("an outdated cache is kept");
            candidate = UNLESS_VOID(candidate, call.greatest)
        :: is_outdated && !is_vouched && RULE(CACHE_VALIDATED) -> forget()
        :: else
        fi;
        if
        :: own == LOW_WRITE || own == NEW_WRITE ->
            printf("the new write is acknowledged\n");
            reached("a deleted key is written again");
            latest = own
        :: else
        fi;
        k = !answers_differ && candidate <= call.found;  /* the proposal ends */
        candidate = JOIN(candidate, call.found);
        born = (candidate -> BORN(call) : 0);
        known = (candidate -> asked[call.under] : 0);
        own = ABSENT; is_outdated = false;
        printf("the client knows %d, born in %d\n", candidate, born);
        when(k && RULE(CACHE_HELD_BACK) && candidate && born < call.greatest, hold_back())
    fi;
    close_round()
}

proctype client() {
    do
    ON_NEWS(call, client_learns)
    :: d_step {  /* it begins a proposal after it has heard of an epoch, or been out of touch */
        RULE(CACHE_HELD_BACK) && !call.answered && candidate && !own && !is_outdated ->
        printf("the client holds its cache back\n");
        hold_back()
    }
    :: d_step { !call.answered && candidate != own -> forget() }
#ifdef REWRITE
    :: d_step {
        !call.answered && !own && !is_outdated && latest == TOMBSTONE &&
        (candidate == TOMBSTONE || candidate == ABSENT && call.heard >= VOID_FROM) ->
        own = (candidate == TOMBSTONE || RULE(EPOCH_STAMPS) -> NEW_WRITE : LOW_WRITE);
        printf("the client writes %d\n", own);
        when(!candidate, born = call.heard);
        candidate = own
    }
#endif
    od
}

/* The replicas */

#define PEERS(r)     (members[COMMITTED(view[r])] & ~ONLY(r))
#define TAKES_PART(r, v) (HAS(members[COMMITTED(v)], r) && (!IS_PENDING(v) || !RULE(NONE_PENDING)))

/* Ends every step of a replica. A pull that would bring nothing is counted at once: that only
 * allows more, and spares the search every order of such pulls. */
inline take_stock() {
    for (i : 0 .. REPLICAS - 1) {
        when(ready_in[i] <= newest << 4 || newest == LAST_EPOCH, ready_in[i] = 0);
        if
        :: epoch[i] == newest && newest < LAST_EPOCH &&
           TAKES_PART(i, view[i]) && ready_in[i] != NOW(i) ->
            for (j : 0 .. REPLICAS - 1) {
                when(NOW(j) == NOW(i) && state[j] <= state[i], pulled[i] = pulled[i] | ONLY(j))
            }
            when(WITHIN(PEERS(i), pulled[i]), ready_in[i] = NOW(i); pulled[i] = 0)
        :: else -> pulled[i] = 0
        fi;
        if
        :: latest == OLD_WRITE && state[i] == TOMBSTONE ->
            k = VIEW_NUMBER(view[i]);
            holders[k] = holders[k] | ONLY(i);
            if
            :: HAS_QUORUMS(view[i], holders[k]) ->
                printf("quorums have held the tombstone, so a read may find the key deleted\n");
                latest = TOMBSTONE; holders[0] = 0; holders[1] = 0; holders[2] = 0
            :: else
            fi
        :: else
        fi
    }
    skip  /* a loop may not end a d_step */
}

/* Anti-entropy (replica/anti_entropy.py). The request takes its view and epoch to the peer. */
#define MAY_PULL(peer) (HAS(PEERS(me), peer) && TAKES_PART(me, view[me]) \
    && WITHIN(view[peer], view[me]) && epoch[peer] <= epoch[me] \
    && state[peer] > state[me])

inline pull(peer) {
    printf("%c pulls %d from %c in epoch %d\n", NAME(me), state[peer], NAME(peer), epoch[me]);
    enter(peer, view[me], epoch[me]);
    merge_page(me, state[peer]);
    pulled[me] = pulled[me] | ONLY(peer);
    take_stock()
}

#define IS_READY(r) (!HAS(members[COMMITTED(view[me])], r) || ready_in[r % REPLICAS] == NOW(me))
#define ALL_READY   (IS_READY(0) && IS_READY(1) && IS_READY(2) && IS_READY(3))
#define QUORUM_READY HAS_QUORUMS(view[me], \
    IS_READY(0) | IS_READY(1) << 1 | IS_READY(2) << 2 | IS_READY(3) << 3)

inline serve_client() {
    receive(me, call);
    k = SENT && IS_STALE(born, epoch[me]);
    when(!k, state[me] = JOIN(state[me], SENT));
    printf("%c gets %d, born in %d, in epoch %d, and holds %d\n",
           NAME(me), SENT, born, epoch[me], state[me])
}

proctype replica(byte me) {
    do
    :: d_step {
        HAS(FOUNDERS, me) && view[me] == 0 && state[me] < TOMBSTONE && !IS_STALE(0, epoch[me]) ->
        printf("%c gets the deleter's tombstone in epoch %d\n", NAME(me), epoch[me]);
        state[me] = TOMBSTONE;
        take_stock()
    }
    :: d_step {
        MAY_ANSWER(me, call) ->
        serve_client();
        if
        :: !is_confirmed -> respond(me, call, ABSENT); call.least = 0
        :: else ->
            was_refused = was_refused || k;
            answers_differ = answers_differ || call.answered && call.found != state[me];
            is_vouched = is_vouched || is_outdated && VOUCHES(me);
            respond(me, call, state[me]);
            when(was_refused, call.found = 0; is_vouched = false; answers_differ = false)
        fi;
        when(IS_OVER(call), conclude());
        take_stock()
    }
    :: d_step {  /* the response is lost */
        SENT > state[me] && MAY_ANSWER(me, call) -> serve_client(); take_stock()
    }
    :: d_step {  /* a response that comes after its round has ended (client/batcher.py) */
        candidate && !is_outdated && state[me] > candidate && view[me] == call.under &&
        born <= epoch[me] && epoch[me] <= born + 1 ->
        printf("the client gets %d from %c, in a late response\n", state[me], NAME(me));
        candidate = state[me]
    }
    :: d_step { IS_ASKING(0, me) -> serve_transfer(me, 0); take_stock() }
    :: d_step { MAY_GET_PAGE(0, me) -> get_page(me, 0); take_stock() }
    :: d_step { MAY_PULL(0) -> pull(0) }
    :: d_step { MAY_PULL(1) -> pull(1) }
#if REPLICAS > 2
    :: d_step { MAY_PULL(2) -> pull(2) }
#endif
#if REPLICAS > 3
    :: d_step { MAY_PULL(3) -> pull(3) }
#endif
    :: d_step {
        TAKES_PART(me, view[me]) &&
        ready_in[me] == NOW(me) && (RULE(ALL_PULLED) -> ALL_READY : QUORUM_READY) ->
        newest++;
        printf("%c begins epoch %d\n", NAME(me), newest);
        when(COMMITTED(view[me]), reached("an epoch begins after a change"));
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
        state[me] == TOMBSTONE && epoch[me] >= VOID_FROM ->
        printf("%c erases the tombstone\n", NAME(me));
        reached("a tombstone is erased");
        state[me] = ABSENT;
        have_erased = have_erased | ONLY(me);
        take_stock()
    }
    od
}

/* What would a round find now, under any view that a client could have? */
hidden byte able, finding_nothing, finding_old, without_latest, above_latest, is_lost, is_back;

inline observe(v) {
    able = 0; finding_nothing = 0; finding_old = 0; without_latest = 0; above_latest = 0;
    for (i : 0 .. REPLICAS - 1) {
        if
        :: HAS(asked[v], i) && WITHIN(view[i], v) ->
            able = able | ONLY(i);
            when(state[i] == ABSENT, finding_nothing = finding_nothing | ONLY(i));
            when(state[i] == OLD_WRITE, finding_old = finding_old | ONLY(i));
            when(state[i] != latest, without_latest = without_latest | ONLY(i));
            when(state[i] > latest, above_latest = above_latest | ONLY(i))
        :: else
        fi
    }
    if
    :: latest == OLD_WRITE -> is_lost = HAS_QUORUMS(v, finding_nothing)
    :: latest == TOMBSTONE -> is_lost = false
    :: else -> is_lost = HAS_QUORUMS(v, without_latest) || above_latest && HAS_QUORUMS(v, able)
    fi;
    is_back = latest != OLD_WRITE && finding_old && HAS_QUORUMS(v, finding_old | finding_nothing);
    assert(!is_lost);
    assert(!is_back)
}

proctype observer() {
    do
    :: d_step {
        observe(VIEW(0, 0));
        when(CHANGES, observe(VIEW(0, 1)));
        when(HAS(commits, 1), observe(VIEW(1, 1)))
    }
    od
}

init {
    byte n;
    atomic {
        if
        :: own = ABSENT
        :: own = OLD_WRITE
        :: own = TOMBSTONE
        fi;
        d_step {
            found_cluster();
            candidate = own;
            for (i : 0 .. REPLICAS - 1) { when(HAS(FOUNDERS, i), state[i] = OLD_WRITE) }
            take_stock()
        };
        run_replicas_and_transfers(); run client(); run observer()
    }
}
