/* The rules of docs/protocol.md, one bit each. `spin -DDROPPED=FLOOR` builds a model without the
 * floor. docs/model.md says what each rule is, and what happens without it. */

#ifndef DROPPED
#define DROPPED 0
#endif
#define RULE(rule) (((DROPPED) & (rule)) == 0)

/* cluster.pml */
#define SAME_VIEW         (1 << 0)   /* a replica answers only under the sender's view */
#define OLD_QUORUM        (1 << 1)   /* a round needs a quorum of the committed configuration, */
#define NEW_QUORUM        (1 << 2)   /* one of the target, */
#define MIDDLE_QUORUMS    (1 << 3)   /* and one of each configuration between the two */
#define TRANSFER_READS    (1 << 4)   /* a transfer reads from quorums */
#define TRANSFER_WRITES   (1 << 5)   /* a transfer writes to quorums */
#define TRANSFER_RESTARTS (1 << 6)   /* a transfer starts over when its view changes */
#define LEAST_EPOCH       (1 << 7)   /* a state is born in the least epoch of its answers */
#define CLOSE_EPOCHS      (1 << 8)   /* a round is repeated if its answers are two epochs apart */
#define FLOOR             (1 << 9)   /* a replica refuses what was born below its floor */

/* erasure.pml */
#define ALL_PULLED        (1 << 10)  /* an epoch begins once every member has pulled from all */
#define NONE_PENDING      (1 << 11)  /* no epoch begins while a change is pending */
#define EPOCH_STAMPS      (1 << 12)  /* stamps begin with the epoch */
#define FIFTH_EPOCH       (1 << 13)  /* a tombstone is not void after four epochs, */
#define FOURTH_EPOCH      (1 << 14)  /* nor after three */
#define CACHE_HELD_BACK   (1 << 15)  /* a cache from an earlier epoch is not sent, */
#define CACHE_VALIDATED   (1 << 16)  /* and is kept only if a replica has erased nothing since */
#define FORGET_COMMITTED  (1 << 17)  /* a client forgets objects when a configuration commits, */
#define FORGET_PENDING    (1 << 18)  /* and when it learns of a pending change */
#define EMPTY_PENDING     (1 << 19)  /* the first round under a pending change is empty, */
#define EMPTY_COMMITTED   (1 << 20)  /* and so is the first under a new committed configuration */

/* register.pml */
#define PREPARE           (1 << 21)  /* a prepare fails if it finds a greater promise */
#define ACCEPT            (1 << 22)  /* so does an accept */
#define LOOK_AGREED       (1 << 23)  /* a look needs quorums that agree, */
#define LOOK_CLOSED       (1 << 24)  /* and no promise above the accepted ballot's successor */
#define OWN_ID            (1 << 25)  /* a retry looks for the ids of its earlier attempts */
#define DOUBT_ENDS        (1 << 26)  /* an attempt in doubt is unknown once the name is deleted */
#define LAST_QUORUMS      (1 << 27)  /* an accept that meets a deletion is made again only if */
                                     /* quorums' last states lack it, */
#define FIRST_VIEW        (1 << 28)  /* and the view is the one under which it was first sent */

/* key.pml. A search has one model, so these take the bits of erasure.pml's rules again. */
#define PROMISE_KEEPS     (1 << 10)  /* a key's tombstone is made in the epoch of its promise */
#define OWN_EPOCH         (1 << 11)  /* a prepare fails if it finds a later epoch than its ballot's */
#define RETIRES           (1 << 12)  /* a replica that erases a key retires its version, */
#define VOID_RETIRES      (1 << 13)  /* and so does one that leaves a void key out of a page */
#define RETIRED_MOVES     (1 << 14)  /* a transfer carries the retired version with each page */

/* Says, once in a search, that a goal can be reached: the checks are not vacuous. */
#define reached(goal) c_code { static int seen; if (!seen) { seen = 1; puts("reached: " goal); } }
