//! When a holder of names was in step with its world. Once a deletion is forgotten, that is all there is to tell a copy
//! which was deleted from one which the others never had.
//!
//! A slot is **covered** at the moments when this node, or one from which it has since fetched all of the slot, held it
//! and had caught up. It is **shown** at the moments when those who had caught up had every entry that this node had in it.
//! If one holder covers a moment that another has shown, whatever the second had then and the first lacks now was deleted.
//! It had an entry from the time of its version on, unless the entry says that it **surfaced** later.

use std::time::Duration;

use amphora_proto::{NodeId, Shard, Space, WorldTime, Zone, wire};

use super::succession::Succession;
use super::timeline::{Spans, Timeline};

// All in milliseconds.
/// The annals are saved this often, and whenever the zones change.
const SAVING: u64 = 5000;
/// No entry is written later than this after the last moment that was saved, and none is on its way for longer.
const SLACK: u64 = 10_000;
/// What a holder inherits ends up to this long before it has caught up.
const HANDING_ON: u64 = 3000;
/// The directory is known to be out of reach only this long after it was last heard.
const UNNOTICED: u64 = 5000;
/// A keeper that has been away for this long is not waited for.
const RETIRED: u64 = 30 * 24 * 3600 * 1000;

fn millis(time: WorldTime) -> u64 {
    time.0 / 1000
}

fn moment(millis: u64) -> WorldTime {
    WorldTime(millis.saturating_mul(1000))
}

/// When an entry's version was made, and since when its holder counts as having had it.
fn dates(stub: &wire::Stub) -> (u64, u64) {
    let made = WorldTime(stub.version.unwrap_or_default().time);
    (millis(made), millis(made.max(WorldTime(stub.surfaced))))
}

/// A node's standing at one moment.
#[derive(Clone, Default, PartialEq)]
pub(crate) struct Posture {
    /// The zones in which it has caught up on the names, and on the tiles and segments too.
    pub(crate) ready: Vec<Zone>,
    pub(crate) whole: Vec<Zone>,
    /// Those of which it has shown every entry.
    pub(crate) shown: Vec<Zone>,
    pub(crate) keepers_in_reach: Vec<NodeId>,
    /// Whether it is one of them, and has caught up on all its names.
    pub(crate) is_sound_keeper: bool,
}

#[derive(Clone, Default)]
pub(crate) struct Annals {
    covered: Timeline,
    shown: Timeline,
    /// The last moment at which it had caught up in all three spaces.
    whole: Timeline,
    /// When a keeper was last in reach of any holder, and of one that is still running; 0 for never.
    kept: u64,
    met: u64,
    succession: Succession,
    /// False for a keeper that has yet to catch up for the first time, whatever it has inherited on the way.
    has_kept: bool,
    /// The last moment at which the node was in its world, and its standing then, if it has been in it ever since.
    present: u64,
    unbroken: Option<Posture>,
    /// Every holder has had the deletions up to this.
    in_step: u64,
    /// The same, as those from which it has caught up had it. They forgot by that, so it never got those markers.
    sources_in_step: u64,
    /// When they were last saved; none if they have since changed in more than the time.
    saved: Option<u64>,
}

impl Annals {
    pub(crate) fn from_wire(annals: wire::Annals) -> Self {
        let wire::Annals { covered, shown, whole, kept, met, present, in_step, sources_in_step, succession } = annals;
        let succession = Succession::from_wire(succession.unwrap_or_default());
        let [covered, shown, whole] =
            [covered, shown, whole].map(|timeline| Timeline::from_wire(timeline.unwrap_or_default()));
        Self { covered, shown, whole, kept, met, succession, present, in_step, sources_in_step, ..Self::default() }
    }

    /// Those that a node saved, whose `newest` entry may have come after that.
    pub(crate) fn reopened(annals: wire::Annals, newest: WorldTime) -> Self {
        let mut annals = Self { met: 0, succession: Succession::default(), ..Self::from_wire(annals) };
        annals.prolong(newest);
        annals.has_kept = annals.covered.within(Zone::ALL).next().is_some();
        annals
    }

    pub(crate) fn to_wire(&self) -> wire::Annals {
        let [covered, shown, whole] =
            [&self.covered, &self.shown, &self.whole].map(|timeline| Some(timeline.to_wire()));
        wire::Annals {
            covered,
            shown,
            whole,
            kept: self.kept,
            met: self.met,
            present: self.present,
            in_step: self.in_step,
            sources_in_step: self.sources_in_step,
            succession: Some(self.succession.to_wire()),
        }
    }

    /// Whether it is time to save them.
    pub(crate) fn is_unsaved(&self) -> bool {
        self.saved.is_none_or(|saved| self.present >= saved + SAVING)
    }

    pub(crate) fn take_for_saving(&mut self) -> wire::Annals {
        self.saved = Some(self.present);
        self.to_wire()
    }

    /// Notes that the node is in its world.
    pub(crate) fn attend(&mut self, posture: Posture, now: WorldTime) {
        let now = millis(now);
        let reach = if self.unbroken.is_some() { self.present } else { now }.min(now).saturating_sub(HANDING_ON);
        let go_on = |spans: &mut Spans| spans.add(spans.latest(now).filter(|last| *last >= reach).unwrap_or(now), now);
        self.covered.edit(&posture.ready, go_on);
        self.shown.edit(&posture.shown, go_on);
        self.whole.edit(&posture.whole, |spans| {
            *spans = Spans::default();
            spans.add(now, now);
        });
        self.has_kept |= posture.is_sound_keeper;
        self.succession.note(&posture.keepers_in_reach, posture.is_sound_keeper, now);
        if !posture.keepers_in_reach.is_empty() {
            (self.kept, self.met) = (now, now);
        }
        self.saved = self.saved.filter(|_| self.unbroken.as_ref() == Some(&posture));
        (self.present, self.unbroken) = (now, Some(posture));
    }

    /// Carries the last standing on to the node's newest entry, which shows that it was still there.
    fn prolong(&mut self, newest: WorldTime) {
        let (last, until) = (self.present, millis(newest) + 1);
        for timeline in [&mut self.covered, &mut self.shown]
            .into_iter()
            .filter(|_| (last..=last.saturating_add(SLACK)).contains(&until))
        {
            timeline.edit(&[Zone::ALL], |spans| {
                if spans.contains(last) {
                    spans.add(last, until);
                }
            });
        }
    }

    pub(crate) fn present(&self) -> WorldTime {
        moment(self.present)
    }

    /// Notes that the node has slept, and that this was its `newest` entry.
    pub(crate) fn pause(&mut self, newest: WorldTime) {
        if self.unbroken.take().is_some() {
            self.prolong(newest);
        }
    }

    /// Notes that it runs on without the directory, so that its writes may be known to nobody who stays.
    pub(crate) fn part(&mut self) {
        if self.unbroken.take().is_some() {
            let last = self.present.saturating_sub(UNNOTICED);
            self.shown.edit(&[Zone::ALL], |spans| spans.end_by(last));
            self.covered.edit(&[Zone::ALL], |spans| spans.shorten(last));
            self.saved = None;
        }
    }

    /// Whether deletions may have been made and forgotten since the node was last in its world.
    pub(crate) fn has_long_been_away(&self, forget_after: Duration, now: WorldTime) -> bool {
        self.present != 0 && moment(self.present) + forget_after <= now
    }

    /// Notes that entries of a shard have been dropped or turned down, so that their absence proves nothing.
    pub(crate) fn give_up(&mut self, Shard { space, zone }: Shard) {
        let timelines = [Some(&mut self.whole), (space == Space::Names).then_some(&mut self.covered)];
        for timeline in timelines.into_iter().flatten().filter(|timeline| timeline.within(zone).next().is_some()) {
            timeline.edit(&[zone], |spans| *spans = Spans::default());
            self.saved = None;
        }
    }

    /// The parts of a zone that another has shown, each with the last moment when it did.
    pub(crate) fn shown_by(&self, other: &Self, zone: Zone) -> Vec<(Zone, WorldTime)> {
        let parts = self.shown.cut(zone).into_iter().flat_map(|part| other.shown.within(part));
        let dated = parts.filter_map(|(spans, zones)| Some((zones, moment(spans.latest(u64::MAX)?))));
        dated.flat_map(|(zones, last)| zones.into_iter().map(move |zone| (zone, last))).collect()
    }

    /// Notes that this node is about to fetch another's names in such a part, which are then as shown as they were there.
    /// It must have none of its own from before that moment, or those would seem to have been shown too.
    pub(crate) fn take_on(&mut self, other: &Self, part: Zone, now: WorldTime) {
        self.shown.unite(&other.shown, part, millis(now));
        self.saved = None;
    }

    /// Notes that this node has fetched all the names that another has in a zone.
    pub(crate) fn inherit(&mut self, other: &Self, zone: Zone, now: WorldTime) {
        // One that has held names before may have deletions that the others have yet to get.
        if self.covered.within(Zone::ALL).next().is_none() {
            self.in_step = self.in_step.max(other.in_step.min(millis(now)));
        }
        self.covered.unite(&other.covered, zone, millis(now));
        self.sources_in_step = self.sources_in_step.max(other.latest_in_step().min(millis(now)));
        self.saved = None;
    }

    /// Notes that this node has dropped from a zone whatever another knows to have been deleted, and sent it the rest.
    pub(crate) fn catch_up_with(&mut self, other: &Self, zone: Zone, now: WorldTime) {
        self.shown.unite(&other.covered, zone, millis(now));
        self.saved = None;
    }

    pub(crate) fn hear_of_keeper(&mut self, other: &Self, now: WorldTime) {
        self.kept = self.kept.max(other.kept.min(millis(now)));
        self.met = self.met.max(other.met.min(millis(now)));
        self.succession.hear(&other.succession, millis(now + Duration::from_millis(SLACK)));
    }

    /// Whether the world has a keeper, though it may be away.
    pub(crate) fn expects_a_keeper(&self, now: WorldTime) -> bool {
        self.kept != 0 && millis(now) < self.kept.saturating_add(RETIRED)
    }

    /// Whether a keeper may have entries in a shard that this node has never had.
    pub(crate) fn awaits_a_keeper(&self, Shard { space, zone }: Shard, now: WorldTime) -> bool {
        let parts = if space == Space::Names { &self.covered } else { &self.whole }.within(zone);
        let recent = parts.filter(|(spans, _)| spans.latest(u64::MAX) >= Some(self.met.saturating_sub(SLACK)));
        let slots: u32 = recent.flat_map(|(_, zones)| zones).map(|zone| 1 << zone.free.count_ones()).sum();
        self.met != 0 && self.expects_a_keeper(now) && slots < 1 << zone.free.count_ones()
    }

    /// Whether this keeper has held a slot before, and another that is away went on with it. A new keeper waits for none.
    pub(crate) fn is_outdated(&self, slot: u16, keepers_in_reach: &[NodeId], now: WorldTime) -> bool {
        let left = self.covered.at(slot).and_then(|spans| spans.latest(u64::MAX));
        let is_awaited = self.has_kept && millis(now) < self.succession.at.saturating_add(RETIRED);
        is_awaited && left.is_some_and(|left| self.succession.went_on_elsewhere(keepers_in_reach, left))
    }

    pub(crate) fn note_in_step(&mut self, time: WorldTime) {
        self.in_step = self.in_step.max(millis(time));
    }

    /// No slot's horizon is past this.
    pub(crate) fn furthest_horizon(&self, forget_after: Duration) -> WorldTime {
        moment(self.in_step.saturating_sub(SLACK)) - forget_after
    }

    /// The time up to which this node may drop a slot's markers.
    pub(crate) fn horizon(&self, slot: u16, forget_after: Duration) -> WorldTime {
        self.aged_by(self.in_step, slot, forget_after)
    }

    /// The time up to which it may lack them. That is later than its horizon from when it has caught up until it is in step.
    pub(crate) fn forgotten_until(&self, slot: u16, forget_after: Duration) -> WorldTime {
        self.aged_by(self.latest_in_step(), slot, forget_after)
    }

    fn latest_in_step(&self) -> u64 {
        self.in_step.max(self.sources_in_step)
    }

    /// A deletion that the world's holders did not see as it was made ages from when they next ran.
    fn aged_by(&self, in_step: u64, slot: u16, forget_after: Duration) -> WorldTime {
        let latest = |spans: &Spans| {
            let known = moment(spans.latest(in_step)?);
            spans.latest(millis(known - forget_after).checked_sub(SLACK)?)
        };
        moment(self.covered.at(slot).and_then(latest).unwrap_or(0))
    }

    /// Whether a copy of this time is one that may have been deleted and forgotten while the node was away.
    pub(crate) fn is_suspect(&self, slot: u16, time: WorldTime, forget_after: Duration, now: WorldTime) -> bool {
        let left = self.shown.at(slot).and_then(|spans| spans.latest(u64::MAX));
        left.is_some_and(|left| time < moment(left) && moment(left) + forget_after <= now)
    }

    /// Since when those who had caught up have had an entry that this node has in a slot, if they have.
    pub(crate) fn shown_since(&self, slot: u16, stub: &wire::Stub) -> Option<WorldTime> {
        // It may be beyond a partition, and not know yet.
        let sure = if self.unbroken.is_some() { self.present.saturating_sub(UNNOTICED) } else { u64::MAX };
        self.shown.at(slot)?.earliest(dates(stub).1 + 1).filter(|first| *first <= sure).map(|first| moment(first - 1))
    }

    pub(crate) fn has_covered(&self, slot: u16) -> bool {
        self.covered.at(slot).is_some()
    }

    /// When this node left a slot that `witness` went on with for long, and the last moment before that which they share.
    fn parting(&self, witness: &Self, slot: u16, forget_after: Duration, now: WorldTime) -> Option<(u64, u64)> {
        self.shown.at(slot)?.parting_from(witness.covered.at(slot)?, millis(now - forget_after))
    }

    /// Whether an entry that this node has, and `witness` lacks, was deleted.
    pub(crate) fn was_deleted(
        &self,
        witness: &Self,
        stub: &wire::Stub,
        forget_after: Duration,
        now: WorldTime,
    ) -> bool {
        let (slot, (made, had)) = (stub.slot as u16, dates(stub));
        // If the witness was not there when this node left, the copy may have come since they last met, from somebody whom it never knew.
        let saw_it_made = witness.covered.at(slot).is_some_and(|covered| covered.contains(made));
        self.parting(witness, slot, forget_after, now)
            .is_some_and(|(left, shared)| had < shared && (left == shared || saw_it_made))
    }

    /// Whether `witness` can tell of deletions in any slot of a zone.
    pub(crate) fn has_missed(&self, witness: &Self, zone: Zone, forget_after: Duration, now: WorldTime) -> bool {
        let shown = self.shown.within(zone).flat_map(|(_, zones)| zones);
        let mut shared = shown.flat_map(|zone| witness.covered.within(zone).flat_map(|(_, zones)| zones));
        shared.any(|zone| self.parting(witness, zone.value, forget_after, now).is_some())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FORGET: Duration = Duration::from_secs(100);
    const NAMES: Shard = Shard { space: Space::Names, zone: Zone::ALL };
    const NOW: WorldTime = at(1000);

    const fn at(seconds: u64) -> WorldTime {
        WorldTime(seconds * 1_000_000)
    }

    /// A holder of everything that was in its world for these spans of seconds.
    fn holder(spans: &[(u64, u64)], keeper_in_reach: bool) -> Annals {
        let (mut annals, all) = (Annals::default(), vec![Zone::ALL]);
        let keepers_in_reach = keeper_in_reach.then_some(NodeId([1; 32])).into_iter().collect();
        let posture =
            Posture { ready: all.clone(), whole: all.clone(), shown: all, keepers_in_reach, is_sound_keeper: false };
        for (start, end) in spans {
            annals.pause(WorldTime(0));
            [start, end].into_iter().for_each(|time| annals.attend(posture.clone(), at(*time)));
        }
        annals
    }

    fn stub(written: u64, surfaced: WorldTime) -> wire::Stub {
        let version = Some(wire::Version { time: at(written).0, ..Default::default() });
        wire::Stub { slot: 7, version, surfaced: surfaced.0, ..Default::default() }
    }

    fn was_deleted(own: &Annals, witness: &Annals, written: u64) -> bool {
        own.was_deleted(witness, &stub(written, at(0)), FORGET, NOW)
    }

    /// The second after the last in which a copy that the witness lacks is taken for deleted.
    fn cutoff(own: &Annals, witness: &Annals) -> u64 {
        (0..1000).rfind(|written| was_deleted(own, witness, *written)).map_or(0, |last| last + 1)
    }

    #[test]
    fn what_a_holder_got_after_it_last_met_the_witness_is_kept_however_old_it_is() {
        // Ada plays alone, then Bob and Cy do, then Ada meets Cy, and then Bob plays on alone.
        let (mut ada, bob) = (holder(&[(10, 20), (50, 60)], false), holder(&[(30, 40), (70, 1000)], false));
        let mut cy = holder(&[(30, 40), (50, 60)], false);
        ada.catch_up_with(&cy, Zone::ALL, at(50));
        cy.catch_up_with(&ada, Zone::ALL, at(50));
        for returner in [ada, cy] {
            assert_eq!([15, 35, 55].map(|written| was_deleted(&returner, &bob, written)), [false, true, false]);
        }
    }

    #[test]
    fn a_holder_with_markers_of_its_own_takes_nobody_s_word_that_all_have_had_them() {
        let mut keeper = holder(&[(1, 1000)], false);
        keeper.note_in_step(NOW);
        let [mut returner, mut newcomer] = [holder(&[(10, 500)], false), Annals::default()];
        [&mut returner, &mut newcomer].into_iter().for_each(|annals| annals.inherit(&keeper, Zone::ALL, NOW));
        assert_eq!([returner, newcomer].map(|annals| annals.horizon(7, FORGET)), [at(0), at(890)]);
    }

    #[test]
    fn only_a_holder_whose_history_goes_back_to_another_s_leaving_can_say_what_was_deleted() {
        let [away, stayed, mut newcomer] = [(10, 50), (1, 1000), (51, 1000)].map(|span| holder(&[span], false));
        assert_eq!([&stayed, &newcomer].map(|witness| cutoff(&away, witness)), [50, 0]);
        newcomer.inherit(&stayed, Zone::ALL, NOW);
        assert_eq!(cutoff(&away, &newcomer), 50);
        assert_eq!([cutoff(&stayed, &away), cutoff(&holder(&[(10, 950)], false), &stayed)], [0, 0]);
        newcomer.give_up(Shard::slot(Space::Names, 7));
        assert_eq!(cutoff(&away, &newcomer), 0);
    }

    #[test]
    fn a_crash_leaves_no_entry_outside_what_was_shown_and_an_old_copy_speaks_only_for_its_own_time() {
        let (saved, stayed) = (holder(&[(10, 50)], false).to_wire(), holder(&[(1, 1000)], false));
        assert_eq!(
            [40, 54, 90].map(|newest| cutoff(&Annals::reopened(saved.clone(), at(newest)), &stayed)),
            [50, 55, 50]
        );
        assert_eq!(cutoff(&holder(&[(10, 50)], false), &holder(&[(1, 20), (51, 1000)], false)), 20);
    }

    #[test]
    fn what_was_written_beyond_a_partition_is_never_taken_for_deleted_and_a_check_is_made_once() {
        let (mut island, mainland) = (holder(&[(10, 50)], false), holder(&[(1, 1000)], false));
        island.part();
        assert!(cutoff(&island, &mainland) == 45 && island.has_missed(&mainland, Zone::ALL, FORGET, NOW));
        island.catch_up_with(&mainland, Zone::ALL, NOW);
        assert!(!island.has_missed(&mainland, Zone::ALL, FORGET, NOW));
    }

    #[test]
    fn what_is_fetched_beyond_a_partition_can_be_found_deleted_and_what_is_written_there_cannot() {
        let [mut source, mut stand_in, mainland] = [(10, 50), (5, 8), (1, 1000)].map(|span| holder(&[span], false));
        source.part();
        assert_eq!(
            (cutoff(&stand_in, &mainland), stand_in.shown_by(&source, Zone::ALL)),
            (8, vec![(Zone::ALL, at(45))])
        );
        stand_in.take_on(&source, Zone::ALL, at(60));
        assert_eq!(cutoff(&stand_in, &mainland), 45);
    }

    #[test]
    fn a_holder_vouches_for_a_copy_from_the_first_moment_when_it_surely_showed_it() {
        let source = holder(&[(10, 50), (100, 200)], false);
        let since = |(written, surfaced)| source.shown_since(7, &stub(written, at(surfaced))).map(millis);
        let copies = [(20, 0), (60, 0), (20, 150), (198, 0), (20, 300)];
        assert_eq!(copies.map(since), [Some(20_000), Some(99_999), Some(150_000), None, None]);
    }

    #[test]
    fn a_copy_that_surfaced_after_its_holder_last_met_the_witness_is_kept() {
        // The holder has come back while the witness was off, and that is no meeting.
        let (own, witness) = (holder(&[(10, 85), (600, 700)], false), holder(&[(1, 500), (800, 1000)], false));
        let verdicts = [0, 80, 90, 650].map(|surfaced| own.was_deleted(&witness, &stub(60, at(surfaced)), FORGET, NOW));
        assert_eq!(verdicts, [true, true, false, false]);
    }

    #[test]
    fn a_deletion_ages_only_from_when_its_holders_ran_and_until_they_were_last_in_step() {
        let horizon = |in_step| {
            let mut annals = holder(&[(10, 50), (500, 1000)], false);
            annals.note_in_step(at(in_step));
            annals.horizon(7, FORGET)
        };
        assert_eq!([0, 50, 609, 610, 900].map(horizon), [0, 0, 50, 500, 790].map(at));
    }

    #[test]
    fn a_holder_that_has_caught_up_lacks_the_markers_that_its_source_forgot_but_keeps_its_own() {
        let [mut returner, mut second, mut source] = [300, 300, 1000].map(|last| holder(&[(10, last)], false));
        returner.note_in_step(at(300));
        source.note_in_step(at(900));
        returner.inherit(&source, Zone::ALL, NOW);
        assert_eq!([returner.horizon(7, FORGET), returner.forgotten_until(7, FORGET)], [190, 790].map(at));
        second.inherit(&Annals::from_wire(returner.to_wire()), Zone::ALL, NOW);
        assert_eq!([second.horizon(7, FORGET), second.forgotten_until(7, FORGET)], [0, 790].map(at));
    }

    #[test]
    fn a_holder_waits_for_a_keeper_that_went_on_without_it_but_not_for_ever() {
        let (mut early, late) = (holder(&[(10, 50)], true), holder(&[(10, 900)], true));
        assert!(!early.awaits_a_keeper(NAMES, NOW));
        early.hear_of_keeper(&late, NOW);
        assert!(early.awaits_a_keeper(NAMES, NOW) && !early.awaits_a_keeper(NAMES, at(900 + RETIRED / 1000)));
        early.inherit(&late, Zone::ALL, NOW);
        assert!(
            !early.awaits_a_keeper(NAMES, NOW) && early.awaits_a_keeper(Shard { space: Space::Tiles, ..NAMES }, NOW)
        );
    }
}
