/* Invariants 3 and 4, under concurrent changes and concurrent transfers: a write that a stable
 * round has made is found by every later round, under any view. */

#define STATE byte
#define JOIN(a, b) ((a) | (b))

#include "cluster.pml"

inline enter(r, v, e) { view[r] = v }
inline merge_page(r, sent) { state[r] = JOIN(state[r], sent) }

Round call;
bool is_acknowledged;
hidden byte is_lost;

proctype replica(byte me) {
    do
    :: d_step {
        !is_acknowledged && MAY_ANSWER(me, call) ->
        printf("%c takes the write\n", NAME(me));
        receive(me, call);
        state[me] = 1;
        respond(me, call, 0)
    }
    :: d_step { IS_ASKING(0, me) -> serve_transfer(me, 0) }
#if TRANSFERS > 1
    :: d_step { IS_ASKING(1, me) -> serve_transfer(me, 1) }
#endif
    od
}

inline writer_learns(v) {
    call.under = call.under | v;
    printf("the writer's view is %d, target %d\n", COMMITTED(call.under), TARGET(call.under));
    next_round(call)
}

proctype writer() {
    do
    ON_NEWS(call, writer_learns)
    :: d_step {
        !is_acknowledged && IS_OVER(call) ->
        printf("the write is acknowledged\n");
        when(IS_PENDING(call.under), reached("a write ends under a pending change"));
        is_acknowledged = true;
        next_round(call);
        call.under = VIEW(3, 3)  /* it has no more to learn */
    }
    od
}

/* Under no view that a client could have do the replicas that lack the write form quorums. */
proctype reader() {
    do
    :: d_step {
        is_acknowledged ->
        for (i : 0 .. 15) {
            if
            :: HAS(commits, COMMITTED(i)) && WITHIN(COMMITTED(i), TARGET(i)) &&
               WITHIN(TARGET(i), CHANGES) ->
                k = 0;
                for (j : 0 .. REPLICAS - 1) {
                    when(!state[j] && (WITHIN(view[j], i) || !RULE(SAME_VIEW)), k = k | ONLY(j))
                }
                is_lost = HAS_QUORUMS(i, k);
                assert(!is_lost)
            :: else
            fi
        }
        when(commits == 11, reached("two configurations commit in turn"))
    }
    od
}

init {
    byte n;
    atomic { d_step { found_cluster() }; run_replicas_and_transfers(); run writer(); run reader() }
}
