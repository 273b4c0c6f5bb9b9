"""The settings of the mixture's search, in one record. `fit.py` gives it to a `Scope`, and the rest read it there."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class SearchSettings:
    """Thresholds and budgets of the search for tastes, of its split trials, of the final EM and of an update.

    Each field says how it was chosen:

    - *Simulated*: checked together with the others so marked, on simulated tastes and on real ballots
      (docs/quality.md, "Size"). Raising one gives fewer false groups, and misses more real ones.
    - *Replayed*: checked together with the others so marked, on the retail log and on planted tastes (the benchmark
      `replay`).
    - *Real logs*: chosen by the gain and the agreement of halves on five logs (the benchmark `halves`).
    - *Heuristic*: there is no record of tuning.

    A *z* is a number of standard errors. A *gain* or a *lead* is in log-likelihood. *Work* is in the unit of
    `Scope.cost`. The constants of the model and its E step, which more than the search uses, stay in their modules.
    """

    # The start (`fit.py`)

    choices_per_prior_win: int = 40
    """The search's prior has one win of strength for so many choices of a mean person. A stronger prior on long lists
    gives groups that two samples agree on better (docs/quality.md)."""
    max_prior_strength: float = 4.0
    """The cap on that strength, and the strength with `unknown`. Heuristic."""
    start_tol: float = 1e-3
    """The fit of one taste that starts a search stops at this change of the log-worths. Heuristic."""
    start_max_iter: int = 40
    """That fit takes at most so many steps. Heuristic."""
    min_lists_to_count_tastes: int = 1000
    """`real_tastes` searches at least so many lists. Heuristic: fewer would be quicker, and miss small tastes."""
    em_steps_from_labels: int = 8
    """EM takes so many steps to turn groups by k-medians into tastes. Heuristic."""

    # Rounds (`search.py`)

    max_rounds: int = 24
    """A search stops after so many rounds, and says so. Heuristic."""
    round_work: int = 2**20
    """A round takes as many steps of EM as this much work allows, and at least one. Heuristic."""
    max_steps_per_round: int = 10
    """A round takes no more steps of EM than this, however cheap they are. Heuristic."""
    many_groups: int = 16
    """Past this many groups, a search uses a catch-all, and the next three tolerances apply. Heuristic."""
    sample_tol: float = 0.6
    """On the driver's sample, another round is worth its time if over this share of the groups changed. Heuristic."""
    stage_tol: float = 0.1
    """On a part of the rankings, another round needs over this share of the groups to have changed. Heuristic."""
    population_tol: float = 0.02
    """On all the rankings, another round needs over this share of the groups to have changed. Heuristic."""
    min_group_people: int = 5
    """A group with fewer people is dropped. Heuristic."""
    needed_z: float = 3.0
    """A group is kept only if the held-out likelihood would fall by this z without it. Heuristic."""
    rivals_kept: int = 3
    """A group remembers so many of its members' commonest second choices, as candidates for a merge. Heuristic."""
    max_merge_lead: float = 0.35
    """Two groups are tried for being one if their members prefer their own by less, per choice. Duplicates are far
    below this, and a higher bound would cost trials of groups that plainly differ."""
    sketch_size: int = 256
    """Two samples are compared by so many of their lowest hashes, as in MinHash. Heuristic."""
    same_sample_jaccard: float = 0.8
    """A group is not tried again on a sample with this Jaccard index to one that it was tried on. Heuristic."""
    catch_all_share: float = 0.1
    """The catch-all enters an E step with this share of the weight. Heuristic."""
    catch_all_min_growth: float = 0.1
    """The catch-all is used for as long as each round adds this share to the number of groups. Heuristic."""

    # Stages, and the groups' samples (`scopes.py`)

    first_stage_rows: int = 2**18
    """A very large input is first searched on so many rankings. Heuristic."""
    stage_factor: int = 8
    """Each further stage has so many times the rankings of the last. Heuristic."""
    max_stage_share: float = 1 / 3
    """A larger part of the rankings would save too little to be searched before the whole. Heuristic."""
    round_sample_entries: int = 2**20
    """The groups' samples share so many entries in a round. Heuristic: larger samples would show closer tastes."""
    min_sample_entries: int = 2**15
    """A group's sample is allowed at least so many entries. Heuristic."""
    max_sample_entries: int = 2**19
    """A group's sample is allowed at most so many entries, and the catch-all's that many. Heuristic."""
    max_driver_sample_entries: int = 2**17
    """This lower cap applies on the driver's sample, whose trials no executors share. Heuristic."""
    min_sample_people: int = 1024
    """A sample of long lists may pass those caps, to have so many people. Heuristic."""
    driver_memory_entries: int = 2**25
    """Samples pass those caps only up to so many entries in all, which the driver must hold. Heuristic."""

    # The verdict of a split trial (`trial.py`)

    min_split_z: float = 3.0
    """A split must raise the held-out likelihood by more than this z. Simulated."""
    min_half_people: int = 3
    """A half with fewer people has collapsed, and the split fails. Simulated."""
    variance_ratio: float = 1.3
    """The members must vary by so many times a null replicate's variance along their main axis. Simulated."""
    lenient_variance_ratio: float = 1.12
    """This ratio is enough in a large catalogue, or for a split with a large gain. Simulated."""
    large_gain_share: float = 0.02
    """A gain is large if it is over this share of the log-likelihood. Simulated."""
    clear_variance_ratio: float = 1.7
    """Past this ratio no further replicate is drawn, since it would not bring the ratio under the others. Simulated."""
    min_corrected_pairs: float = 0.004
    """The halves disagree if they correct this share of the stated pairs, net, over one taste. Simulated."""
    clear_split_z: float = 5.0
    """A split with this z, which also corrects `clear_corrected_pairs`, needs no null replicate. Simulated."""
    clear_corrected_pairs: float = 0.08
    """A split must correct this share of the stated pairs to need no null replicate. Simulated."""
    sampled_pairs: int = 2**14
    """At most so many stated pairs are drawn to measure those shares. Simulated."""

    # The fits of a split trial (`trial.py`, `axes.py`)

    trial_levels: int = 4
    """A trial splits a group, and its halves in turn, down to so many levels. Heuristic."""
    catch_all_trial_levels: int = 7
    """The catch-all's trial goes down so many levels. Heuristic."""
    trial_tol: float = 2e-3
    """A trial's EM stops when a step adds less than this to a person's log-likelihood. Heuristic."""
    trial_max_iter: int = 16
    """A trial's EM for two halves takes at most so many steps. Heuristic."""
    trial_one_taste_max_iter: int = 60
    """A trial's EM for the whole group takes at most so many steps. Heuristic."""
    early_stop_lookahead: int = 3
    """A trial's EM gives up if so many more steps like its last would not beat one taste. Heuristic."""
    min_responsibility: float = 0.01
    """A half's final sums leave out the people with no more than this responsibility. Heuristic."""
    start_axes: int = 2
    """A trial may start from a cut across each of so many main axes. Heuristic."""
    retry_strength_factor: float = 4.0
    """A failed split is tried again with a prior so many times stronger, if that fits the group as well. Heuristic."""
    large_catalogue_ratio: int = 100
    """A catalogue is large if a sample lists so many items for each entry of a mean person. Heuristic."""
    crowd_people: int = 6000
    """In a large catalogue, a sample of so many people who are much like everyone may hide many tastes. Heuristic."""
    slight_crowd_people: int = 750
    """So may a sample of so many people whose split is slight. Heuristic."""
    max_half_share: float = 0.8
    """Below a failed split, a half is tried only if it has less than this share of the people. Heuristic."""
    lanczos_steps: int = 12
    """The main axes are found by so many steps of Lanczos's method. Heuristic."""
    added_item_variance: float = 4.0
    """So many wins' worth is added to each item's variance, so that a few rare items cannot make an axis. Heuristic."""

    # The final EM (`em.py`). Its limits trade digits for time: a step is cheap on the driver, and else a pass.

    final_work: int = 2**21
    """Steps count as cheap, and hold people out, until they have taken this much work in all. Heuristic."""
    max_cheap_steps: int = 60
    """No more steps than this count as cheap. Heuristic."""
    max_plain_steps: int = 8
    """At most so many steps of plain EM follow the cheap ones. Heuristic."""
    worths_tol: float = 2e-3
    """While steps are cheap, they go on to this root mean square change of the log-worths. Heuristic."""
    members_tol: float = 0.02
    """EM has converged if at most this share of the watched lists changed group in its last step. Heuristic."""
    watched_lists: int = 4096
    """So many sampled lists are watched for changes of group. Heuristic."""
    one_taste_tol: float = 2e-5
    """A model of one taste is fitted to this change of the log-worths, where each step is a pass. Heuristic."""
    one_taste_max_iter: int = 24
    """That fit takes at most so many passes. Heuristic."""
    driver_one_taste_tol: float = 3e-7
    """This tolerance takes the place of `one_taste_tol` where the driver has all the rankings. Heuristic."""
    driver_one_taste_max_iter: int = 300
    """This limit takes the place of `one_taste_max_iter` where the driver has all the rankings. Heuristic."""
    prior_strengths: tuple[float, ...] = (0.25, 0.5, 1.0, 2.0, 4.0, 16.0, 64.0)
    """The model's prior takes the one of these strengths that held-out lists prefer. Heuristic."""
    groups_for_strength: int = 12
    """The members of so many of the largest groups choose that strength. Heuristic."""

    # The last stage, which damps long lists (`last_stage.py`)

    min_counted_choices: int = 4
    """The usual number of choices is the median among those who make so many. Half of a log's people may make one."""
    min_damped_choices: int = 8
    """Lists are damped only if the usual number is at least this. On shorter ones damping loses gain. Real logs."""
    min_damped_temperature: float = 1.25
    """They are damped only if held-out lists of the usual length need at least this temperature. Real logs."""
    min_kept_information: float = 0.97
    """Half-lists must agree through the damped tastes by this share of what they did before. With less, some of many
    tastes become alike. Real logs."""
    min_kept_information_if_given: float = 0.88
    """This share is enough for a given number of groups, which makes no claim that each is distinct. Real logs."""
    damping_relief: float = 0.6
    """Where they do not, the correlation is multiplied by this. Real logs."""
    damping_strength: float = 0.6
    """The correlation between two choices is at first taken to be this over the root of the usual number. A higher one
    gives steadier groups, until they merge. Real logs."""
    damped_prior_strength: float = 1.0
    """The strength of the prior in damped EM, and in its model. Real logs."""
    damped_steps_per_check: int = 3
    """It checks its half-lists after so many steps. A check costs about as much as a step does."""
    usual_damped_steps: int = 15
    """It stops after so many steps, if its tastes are borne out. Real logs."""
    max_damped_steps: int = 27
    """It gives up after so many, and the search's tastes stay. Heuristic."""
    large_input_damped_steps: int = 3
    """An input of two folds takes so many steps, or at most twice that. With so many people the borders follow noise
    little, and further passes improved nothing on the mixed log."""
    damped_members_tol: float = 0.005
    """It stops sooner if at most this share of the watched lists changed group in a step. Real logs."""

    # Folds, and the stability of the groups (`folds.py`, `halves.py`)

    max_entries_for_four_folds: int = 2**22
    """A larger input has two folds and not four: half of it is enough for worths, and less is sent. Heuristic."""
    max_half_steps: int = 4
    """Each half of the people takes at most so many further steps of EM from the fitted tastes. Real logs."""
    half_work: int = 2**23
    """It takes as many as this much work allows. With two folds it takes none. Heuristic."""

    # An update (`update.py`)

    carried_shares: tuple[float, ...] = (0.5, 0.1, 0.01, 0.0)
    """The first of these shares of the earlier sums is carried over, unless held-out lists prefer another. Replayed."""
    damped_carried_share: float = 0.75
    """This takes the first one's place if the model is damped, since more of its people are near a border. Replayed."""
    update_temperature_power: float = 0.5
    """For that reason too, an update of a damped model takes this power of each person's temperature. Replayed."""
    groups_for_carried_share: int = 12
    """The members of so many of the largest groups choose that share. Replayed."""
    update_test_people: int = 2000
    """So many members of a group choose that share, and show whether another taste has replaced it. Replayed."""
    update_split_z: float = 6.0
    """A split needs this z, together with `update_split_gain`. Replayed."""
    update_split_gain: float = 0.35
    """A split needs this gain per choice of its smaller half, together with `update_split_z`. Replayed."""
    update_clear_split_z: float = 15.0
    """A split with this z needs no least gain. Replayed."""
    update_merge_lead: float = 0.05
    """Two established groups are tried for a merge only if members prefer their own by less, per choice. Replayed."""
    shrunk_share: float = 0.25
    """An established group that shrinks to this share of its weight must show again that it is needed. Replayed."""
    min_own_lead_share: float = 0.2
    """A group was replaced if its members show less than this share of the lead that its earlier worths should have
    over everyone's. Replayed."""
    min_distinct_lead: float = 0.2
    """That test applies only where the expected lead per choice is over this, and can be told from none. Replayed."""
    update_steps_per_round: int = 2
    """A round of an update takes at most so many steps of EM. Heuristic."""
    update_members_tol: float = 0.1
    """An update's last steps of EM go on while one moves more than this share of the watched lists. Heuristic."""
    update_gain_tol: float = 0.003
    """They also go on while one gains more than this per choice. Heuristic."""
    update_max_iter: int = 12
    """They stop after so many in any case. Heuristic."""
