from random import Random

from rla.core.cluster.protocol.claims import CLAIMS, Claim

A, B = "A as flag", "B as flag"


def wire(claim):
    return CLAIMS.lattice.dump(claim.state)


def test_a_claim_wins_among_its_own_kind():
    mine, twin = Claim(A, "me"), Claim(A, "twin")
    assert mine.contest([wire(mine), wire(twin)], wanted=True) is None


def test_of_two_kinds_the_greater_withdraws_and_the_lesser_then_wins():
    a, b = Claim(A, "p"), Claim(B, "q")
    seen = [wire(a), wire(b)]
    a, b = a.contest(seen, wanted=True), b.contest(seen, wanted=True)
    assert (a.stands, b.stands) == (True, False)
    assert "began to create it as A " in b.obstacle()
    assert a.contest([wire(b), *seen], wanted=True) is None


def test_a_withdrawn_claim_must_stand_again_before_it_wins():
    a, b = Claim(A, "p"), Claim(B, "q")
    b = b.contest([wire(a), wire(b)], wanted=True)
    a = a.contest([wire(a), wire(b)], wanted=False)
    b = b.contest([wire(a), wire(b)], wanted=True)
    assert (a.stands, b.stands) == (False, True)
    assert b.contest([wire(a), wire(b)], wanted=True) is None


def race(random):
    """Each claimant's rounds reach one replica at a time. Gives the kinds that won."""
    encoded, replicas = CLAIMS.lattice, [None] * 3
    claims = {str(n): Claim(random.choice("ABC") + " as flag", str(n)) for n in range(4)}
    answers, winners = {who: {} for who in claims}, set()
    for _ in range(150):
        who, at = random.choice(sorted(claims)), random.randrange(3)
        replicas[at] = encoded.join(replicas[at], encoded.load(wire(claims[who])))
        answers[who].setdefault(at, encoded.dump(replicas[at]))
        if len(answers[who]) == 2:
            following = claims[who].contest(answers[who].values(), wanted=True)
            answers[who] = {}
            if following:
                claims[who] = following
            else:
                winners.add(claims.pop(who).type)
        if not claims:
            break
    return winners


def test_in_any_race_exactly_one_kind_wins():
    assert {len(race(Random(seed))) for seed in range(60)} == {1}
