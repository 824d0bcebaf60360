from random import Random

from rla.core.cluster.protocol.claims import CLAIMS, Claim

A, B = "A as flag", "B as flag"


def wire(claim):
    return CLAIMS.lattice.dump(claim.state)


def test_a_claim_wins_among_its_own_type():
    mine, twin = Claim(A, "me"), Claim(A, "twin")
    assert mine.contest([wire(mine), wire(twin)]).won


def test_of_two_types_the_greater_withdraws_and_the_lesser_then_wins():
    a, b = Claim(A, "p"), Claim(B, "q")
    seen = [wire(a), wire(b)]
    a, b = a.contest(seen), b.contest(seen)
    assert (a.stands, a.won, b.stands) == (True, False, False)
    assert "began to create it as A " in b.obstacle()
    assert a.contest([wire(b), *seen]).won


def rounds_until_it_stands(claim):
    for rounds in range(1, 20):
        claim = claim.contest([wire(claim)])
        assert not claim.won
        if claim.stands:
            return rounds
    return None


def test_a_withdrawn_claim_stands_again_after_a_random_wait_and_only_then_wins():
    waits = {rounds_until_it_stands(Claim(A, f"p{n}", revision=5).withdrawn()) for n in range(60)}
    assert waits == set(range(1, 9))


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
            following = claims[who].contest(answers[who].values())
            answers[who] = {}
            if not following.won:
                claims[who] = following
            else:
                winners.add(claims.pop(who).type)
        if not claims:
            break
    return winners


def test_in_any_race_exactly_one_kind_wins():
    assert {len(race(Random(seed))) for seed in range(60)} == {1}
