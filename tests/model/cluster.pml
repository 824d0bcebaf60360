/* What all the models share: views, rounds and the transfer, for one name.
 *
 * The file that includes this one defines the name's lattice: the type STATE, whose bottom is 0,
 * and JOIN(a, b). The scope defines the replicas a, b, c, ... as the bits of a set:
 *
 *     REPLICAS            how many there are
 *     FOUNDERS            the members of the first configuration
 *     ADD_1, REMOVE_1     the first change of members, if any
 *     ADD_2, REMOVE_2     a second one
 *     HEAVY               the replicas that have two votes
 *     TRANSFERS           how many may run at once
 *
 * There are no channels. A round is a client's open request, which each replica may answer at any
 * later time or never. So a client that takes no more steps stands for a crashed one whose
 * requests are still on their way. Every step is a d_step, and a quorum is a majority of votes. */

#include "rules.pml"

#define A 1
#define B 2
#define C 4
#define D 8
#define E 16
#ifndef ADD_1
#define ADD_1 0
#endif
#ifndef REMOVE_1
#define REMOVE_1 0
#endif
#ifndef ADD_2
#define ADD_2 0
#endif
#ifndef REMOVE_2
#define REMOVE_2 0
#endif
#ifndef HEAVY
#define HEAVY 0
#endif
#ifndef TRANSFERS
#define TRANSFERS 1
#endif

#define ONLY(r)          (1 << (r))
#define HAS(set, r)      ((set) >> (r) & 1)
#define WITHIN(a, b)     (((a) & ~(b)) == 0)
#define SIZE(set)        (HAS(set, 0) + HAS(set, 1) + HAS(set, 2) + HAS(set, 3) + HAS(set, 4))
#define VOTES(set)       (SIZE(set) + SIZE((set) & (HEAVY)))
#define MAX(a, b)        ((a) > (b) -> (a) : (b))
#define NAME(r)          ('a' + (r))
#define when(cond, then) if :: (cond) -> then :: else fi

/* A configuration is a set of changes. A view is two of them, the committed one and the target,
 * so views are joined by `|`. It queries every configuration between the two. */
#define CHANGES          (((ADD_1 | REMOVE_1) != 0) | ((ADD_2 | REMOVE_2) != 0) << 1)
#define VIEW(committed, target) ((committed) << 2 | (target))
#define COMMITTED(view)  ((view) >> 2)
#define TARGET(view)     ((view) & 3)
#define IS_PENDING(view) (COMMITTED(view) != TARGET(view))

/* Tables, which never change once `found_cluster` has filled them. */
hidden byte members[4];    /* by configuration */
hidden byte asked[16];     /* by view: the members of all that it queries */
hidden byte quorate[512];
#define HAS_QUORUMS(view, set) quorate[(view) << 5 | (set)]

hidden int i, j, k;        /* scratch, within one step */

byte view[REPLICAS], epoch[REPLICAS];
STATE state[REPLICAS];
byte commits = 1;          /* the set of configurations that have been committed */

inline found_cluster() {
    for (k : 0 .. 3) {
        members[k] = (FOUNDERS | HAS(k, 0) * (ADD_1) | HAS(k, 1) * (ADD_2)) &
                     ~(HAS(k, 0) * (REMOVE_1) | HAS(k, 1) * (REMOVE_2))
    }
    for (i : 0 .. 15) {
        for (j : 0 .. 31) {
            HAS_QUORUMS(i, j) = true;
            for (k : 0 .. 3) {
                if
                :: WITHIN(COMMITTED(i), k) && WITHIN(k, TARGET(i)) ->
                    asked[i] = asked[i] | members[k];
                    when(2 * VOTES(j & members[k]) <= VOTES(members[k]) &&
                         (k == COMMITTED(i) && RULE(OLD_QUORUM) ||
                             k == TARGET(i) && (RULE(NEW_QUORUM) || !IS_PENDING(i)) ||
                             k != COMMITTED(i) && k != TARGET(i) && RULE(MIDDLE_QUORUMS)),
                         HAS_QUORUMS(i, j) = false)
                :: else
                fi
            }
        }
    }
}

/* Rounds */

typedef Round {
    byte under;            /* the client's view */
    byte heard;            /* the greatest epoch that it had heard of when the round began */
    byte answered;
    STATE found;           /* the join of the answers */
    byte least, greatest   /* of their epochs */
}

/* A replica whose view is not within the sender's turns the request away. That has no step, since
 * it is the same as losing the request. */
#define MAY_ANSWER(r, round) (HAS(asked[round.under] & ~round.answered, r) \
                              && (WITHIN(view[r], round.under) || !RULE(SAME_VIEW)))
#define IS_OVER(round)       HAS_QUORUMS(round.under, round.answered)
#define BORN(round)          (RULE(LEAST_EPOCH) -> round.least : round.greatest)
#define IS_SPREAD(round)     (RULE(CLOSE_EPOCHS) && round.least + 1 < round.greatest)
#define IS_STALE(born, e)    (RULE(FLOOR) && born + 1 < e)

hidden byte next_view, next_epoch, are_unordered;

inline receive(r, round) {
    next_view = view[r] | round.under;
    next_epoch = MAX(epoch[r], round.heard);
    enter(r, next_view, next_epoch)
}

inline respond(r, round, shown) {
    when(!round.answered || epoch[r] < round.least, round.least = epoch[r]);
    round.greatest = MAX(round.greatest, epoch[r]);
    round.found = JOIN(round.found, shown);
    round.answered = round.answered | ONLY(r)
}

inline next_round(round) {
    round.heard = MAX(round.heard, round.greatest);
    round.answered = 0; round.found = 0; round.least = 0; round.greatest = 0
}

/* A client may at any time propose a change, hear of one, or hear of a commit. */
#define IS_NEWS(round, v) (!WITHIN(v, round.under) && WITHIN(TARGET(v), CHANGES) \
                           && HAS(commits, COMMITTED(v)))
#define ON_NEWS(round, learn) \
    :: d_step { IS_NEWS(round, VIEW(0, 1)) -> learn(VIEW(0, 1)) } \
    :: d_step { IS_NEWS(round, VIEW(0, 2)) -> learn(VIEW(0, 2)) } \
    :: d_step { IS_NEWS(round, VIEW(1, 1)) -> learn(VIEW(1, 1)) } \
    :: d_step { IS_NEWS(round, VIEW(2, 2)) -> learn(VIEW(2, 2)) } \
    :: d_step { IS_NEWS(round, VIEW(3, 3)) -> learn(VIEW(3, 3)) }

/* The transfer (client/transfer.py). It is `MOVED` while it works on the pages of other names. */

#define READING 0
#define WRITING 1
#define MOVED   2

typedef Transfer { Round now; byte stage; STATE page; byte page_born }
Transfer transfers[TRANSFERS];

#define move transfers[id]
#define IS_ASKING(id, r) (IS_PENDING(transfers[id].now.under) && transfers[id].stage != MOVED && \
                          MAY_ANSWER(r, transfers[id].now))

inline start_over(id) { move.stage = READING; move.page = 0; move.page_born = 0 }

inline serve_transfer(r, id) {
    receive(r, move.now);
    if
    :: move.stage == READING ->
        printf("%c gives transfer %d its state %d, in epoch %d\n", NAME(r), id, state[r], epoch[r]);
        respond(r, move.now, state[r]);
        if
        :: IS_OVER(move.now) || !RULE(TRANSFER_READS) ->
            when(!IS_SPREAD(move.now),
                 move.stage = WRITING; move.page = move.now.found; move.page_born = BORN(move.now));
            next_round(move.now)
        :: else
        fi
    :: else ->
        printf("%c gets the page of transfer %d, in epoch %d\n", NAME(r), id, epoch[r]);
        when(!IS_STALE(move.page_born, epoch[r]), merge_page(r, move.page));
        respond(r, move.now, 0);
        move.now.least = 0;
        if
        :: IS_OVER(move.now) || !RULE(TRANSFER_WRITES) ->
            k = IS_STALE(move.page_born, move.now.greatest);
            start_over(id);
            next_round(move.now);
            when(!k, move.stage = MOVED; move.now.heard = 0)
        :: else
        fi
    fi
}

/* A page arrives, and the response is lost. */
#define MAY_GET_PAGE(id, r) (IS_ASKING(id, r) && JOIN(state[r], transfers[id].page) != state[r])

inline get_page(r, id) {
    receive(r, move.now);
    printf("%c gets the page of transfer %d, and its response is lost\n", NAME(r), id);
    when(!IS_STALE(move.page_born, epoch[r]), merge_page(r, move.page))
}

inline transfer_learns(v) {
    move.now.under = move.now.under | v;
    printf("transfer %d has the view (%d, %d)\n",
           id, COMMITTED(move.now.under), TARGET(move.now.under));
    next_round(move.now);
    when(RULE(TRANSFER_RESTARTS), start_over(id))
}

proctype transfer(byte id) {
    do
    ON_NEWS(move.now, transfer_learns)
    :: d_step {
        move.stage == MOVED ->
        k = TARGET(move.now.under);
        printf("transfer %d commits configuration %d\n", id, k);
        reached("a configuration commits");
        commits = commits | ONLY(k);
        are_unordered = HAS(commits, 1) && HAS(commits, 2);
        assert(!are_unordered);
        move.now.under = VIEW(k, k);
        start_over(id)
    }
    od
}

inline run_replicas_and_transfers() {
    for (n : 0 .. REPLICAS - 1) { run replica(n) }
    for (n : 0 .. TRANSFERS - 1) { when(CHANGES, run transfer(n)) }
    n = 0
}
