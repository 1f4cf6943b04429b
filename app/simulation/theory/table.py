"""Each method's theory."""

from collections.abc import Callable
from typing import Any

from app.methods.base import Method
from app.methods.registry import METHODS
from app.simulation.theory import balancing, chains, functional, modelled, targeted, urns
from app.simulation.theory.limits import Limits, Setting

_BY_NAME: dict[str, Callable[[Any, Setting], Limits]] = {
    "complete": balancing.complete,
    "permuted_blocks": balancing.bounded,
    "block_urn": balancing.bounded,
    "big_stick": balancing.bounded,
    "efron": balancing.efron,
    "wei_coin": balancing.wei_coin,
    "urn_design": balancing.urn_design,
    "adjustable_coin": balancing.adjustable_coin,
    "covariate_adjustable_coin": balancing.bounded,
    "minimization": balancing.minimization,
    "hu_hu": balancing.minimization,
    "atkinson": balancing.atkinson,
    "play_the_winner": chains.play_the_winner,
    "markov_chain": chains.markov_chain,
    "up_and_down": chains.up_and_down,
    "randomized_play_the_winner": urns.randomized_play_the_winner,
    "polya_urn": urns.polya_urn,
    "estimation_adjusted_urn": targeted.estimation_adjusted_urn,
    "drop_the_loser": targeted.drop_the_loser,
    "dbcd": targeted.dbcd,
    "erade": targeted.erade,
    "reinforced_dbcd": targeted.reinforced_dbcd,
    "power_coin": targeted.power_coin,
    "dawd": targeted.dawd,
    "thompson": targeted.thompson,
    "cara": modelled.cara,
    "interacting_urns": targeted.interacting_urns,
    "functional_urn": functional.functional_urn,
}

THEORIES: dict[type[Method], Callable[[Any, Setting], Limits]] = {
    METHODS[name]: theory for name, theory in _BY_NAME.items()
}
