//! A group and the tiles of its cell list the same positioned objects. The super-peer compares the
//! two, which brings back what the group has lost and finds what either has kept too long.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use amphora_net::{Lane, Session, TakeLatest};
use amphora_proto::wire::Tiers;
use amphora_proto::wire::request::Op;
use amphora_proto::{
    Circle, Error, GroupId, Grouping, Name, NameKey, NodeId, Position, Result, Shard, Space, World, WorldTime, wire,
};
use bytes::Bytes;
use derive_new::new;
use futures::future::ready;
use futures::{Stream, StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use prost::Message;
use tokio::time::{sleep, timeout};

use super::janitor::{Attempt, Janitor};
use super::vetting::{PATIENCE, Vetting};
use crate::asking::{Answer, Canvasser, Links};
use crate::holder::Chore;
use crate::records::Checker;
use crate::seats::{Ledgers, Whereabouts};
use crate::shelf::{Room, Shelf, cursor};

/// Lets the former holders hand over first.
const HAND_OVER: Duration = Duration::from_millis(1500);
/// The rest after a comparison, and more for each object listed. A change of the sites nearby cuts it short.
const REST: Duration = Duration::from_secs(4);
const REST_PER_OBJECT: Duration = Duration::from_millis(10);
/// A group whose ledger stays the same is compared this often.
const ROUTINE: Duration = Duration::from_secs(300);
/// A cell has six neighbours on average.
const NEIGHBOURS: usize = 12;
const AT_ONCE: usize = 16;

/// Stubs that one listing takes, however many a holder invents.
const STUBS: usize = 4 << 20;

/// A copy, as one of its holders listed it.
struct Listed {
    holder: NodeId,
    shard: Shard,
    stub: wire::Stub,
}

/// The tiles in which a group's objects can be, those nearest to `player` first.
fn tiles(world: &World, group: GroupId, player: Position) -> Vec<Shard> {
    let (map, bounds) = (&world.map, &world.settings.bounds);
    let Some(group) = map.group(group) else { return Vec::new() };
    let radius = match map.grouping {
        Grouping::Voronoi => map.cell(group).iter().map(|corner| corner.distance(group.site)).fold(0.0, f64::max),
        _ => bounds.min.distance(bounds.max),
    };
    let mut tiles: Vec<_> = world.index().slots(&Circle { centre: group.site, radius }).collect();
    tiles.sort_by(|(_, one), (_, other)| one.distance(player).total_cmp(&other.distance(player)));
    let mut seen = HashSet::new();
    tiles.into_iter().map(|(slot, _)| slot).filter(|slot| seen.insert(*slot)).collect()
}

/// The sites that can shape the cell around `site`.
fn surroundings(world: &World, site: Position) -> Vec<(GroupId, Position)> {
    world.map.by_distance(site).take(NEIGHBOURS).map(|group| (group.id, group.site)).collect()
}

/// Compares the group that this node leads with its tiles.
#[derive(new)]
pub(super) struct Reconciler {
    session: Arc<Session>,
    checker: Arc<Checker>,
    shelf: Arc<Shelf>,
    room: Arc<Room>,
    whereabouts: Arc<Whereabouts>,
    ledgers: Arc<Ledgers>,
    links: Arc<Links>,
    canvasser: Arc<Canvasser>,
    vetting: Arc<Vetting>,
    janitor: Arc<Janitor>,
}

impl Reconciler {
    pub(super) async fn run(self) {
        let (mut ledgers, mut worlds) = (self.ledgers.watch_own(), self.session.watch_world());
        // What the tiles had when they were last compared with a group that has stayed as it was.
        let (mut compared_at, mut was_crowded) = (None, false);
        loop {
            sleep(self.session.lag().stretch(HAND_OVER)).await;
            ledgers.mark_unchanged();
            let world = worlds.take_latest();
            let holds = self.ledgers.own().is_some_and(|ledger| ledger.able() > 0);
            let Some(group) = self.ledgers.group().filter(|group| group.super_peer.id == self.session.id() && holds)
            else {
                let _ = timeout(ROUTINE, ledgers.changed()).await;
                continue;
            };
            let mut objects = 0;
            let tiles = tiles(&world, group.id, self.whereabouts.position().unwrap_or(group.site));
            let now_at = (self.ledgers.own(), surroundings(&world, group.site), self.digest_of(&tiles).await);
            // What was left out for lack of room is worth another try once there is some.
            let is_crowded = || self.room.is_crowded(self.shelf.bytes());
            let has_room_again = was_crowded && !is_crowded();
            let compared = match now_at.2.is_some() && compared_at.as_ref() == Some(&now_at) && !has_room_again {
                true => Ok(()),
                false => self.compare(&world, group.id, tiles, &mut objects).await,
            };
            (compared_at, was_crowded) = (compared.is_ok().then_some(now_at), is_crowded());
            let due = async {
                sleep(REST + REST_PER_OBJECT * objects).await;
                match compared {
                    Ok(()) => _ = timeout(ROUTINE, ledgers.changed()).await,
                    Err(error) => tracing::debug!("cannot compare the group with its tiles: {error}"),
                }
            };
            let before = surroundings(&world, group.site);
            tokio::select! {
                () = due => {}
                _ = async { worlds.wait_for(|world| surroundings(world, group.site) != before).await.is_ok() } => {}
            }
        }
    }

    /// A number that changes whenever what these tiles have does; none if their holders do not say.
    async fn digest_of(&self, tiles: &[Shard]) -> Option<u64> {
        let summarize = Op::Summarize(wire::Summarize::default());
        let mut canvass =
            self.canvasser.start(Lane::Repair, tiles.iter().copied(), summarize).at_first(1, PATIENCE / 4);
        let mut digests = HashMap::new();
        while digests.len() < tiles.len() && !canvass.is_past(canvass.started + PATIENCE / 2) {
            let Some(answer) = canvass.next().await else { continue };
            canvass.count(&answer, true);
            digests.extend(
                answer
                    .standings
                    .iter()
                    .filter(|(_, standing)| standing.ready)
                    .map(|(tile, standing)| (*tile, standing.digest)),
            );
        }
        (digests.len() == tiles.len()).then(|| digests.values().fold(0, |all, digest| all ^ digest))
    }

    /// Mends every object that only one side lists at its version, until the group has no room. Counts the objects listed.
    async fn compare(&self, world: &World, group: GroupId, tiles: Vec<Shard>, objects: &mut u32) -> Result<()> {
        let owed_to_both = |Listed { stub, .. }: &Listed| {
            stub.tiers() == Tiers::Both
                && self.session.now() < WorldTime::end(stub.ends)
                && stub.position.is_some_and(|at| world.map.home_of(Some(at.into()), stub.home) == Some(group))
        };
        let in_group = || self.listing(Shard::buckets(Space::Group(group)).collect());
        // Fingerprints stand for the stubs, so that a large cell takes little memory.
        let mut unmatched: HashSet<u64> = in_group()
            .try_filter(|copy| ready(owed_to_both(copy)))
            .map_ok(|copy| copy.stub.fingerprint)
            .try_collect()
            .await?;
        let (failure, is_crowded) = (Mutex::new(None), AtomicBool::new(false));
        // One object's trouble must not keep back those that are listed after it.
        let mend = |copy| async {
            match self.mend(copy).await {
                Ok(attempt) => {
                    _ = is_crowded.fetch_or(attempt == Attempt::Crowded || !self.room.may_download(), Relaxed)
                }
                Err(error) => *failure.lock() = Some(error),
            }
            Ok(())
        };
        self.listing(tiles)
            .take_while(|_| ready(!is_crowded.load(Relaxed)))
            .inspect_ok(|_| *objects += 1)
            .try_filter(|copy| ready(owed_to_both(copy) && !unmatched.remove(&copy.stub.fingerprint)))
            .try_for_each_concurrent(AT_ONCE, mend)
            .await?;
        if !unmatched.is_empty() && !is_crowded.load(Relaxed) {
            in_group()
                .try_filter(|copy| ready(unmatched.remove(&copy.stub.fingerprint)))
                .try_for_each_concurrent(AT_ONCE, mend)
                .await?;
        }
        failure.into_inner().map_or(Ok(()), Err)
    }

    /// Evicts a copy if it is stale, and otherwise sends it to every place that is owed it.
    async fn mend(&self, Listed { holder, shard, stub }: Listed) -> Result<Attempt> {
        // Most often the group has yet to fill it in.
        let name = Name::from_key(stub.name.clone())?;
        if shard.space == Space::Tiles
            && let Some(whole) =
                self.vetting.whole_in_overlay(&name).await?.filter(|whole| whole.rank() == (&stub).into())
        {
            self.room.note_download(whole.to_wire().encoded_len());
            return Ok(self.janitor.do_chore(Chore::spread(whole, true)).await);
        }
        let get = Op::Get(wire::Get { name: stub.name.clone(), header_only: false });
        let reply = self
            .links
            .ask(holder, Lane::Repair, wire::Request { shards: vec![shard.to_wire(0)], op: Some(get) })
            .await?;
        let copy = reply.record.and_then(|record| self.checker.verify(holder, record).ok());
        let Some(copy) = copy.filter(|copy| *copy.name() == name) else { return Ok(Attempt::Done) };
        if !self.vetting.vet(&copy, shard, holder).await? {
            return Ok(Attempt::Done);
        }
        let rank = copy.rank();
        // A tile has only the header.
        let whole = if copy.content().is_some() { Some(copy) } else { self.vetting.whole_in_overlay(&name).await? };
        let whole = whole.filter(|whole| whole.rank() >= rank);
        let whole = whole.ok_or_else(|| Error::Unavailable("a write has reached only its tile so far".into()))?;
        // Not by the queue, where a whole cell would crowd out the evictions.
        Ok(self.janitor.do_chore(Chore::spread(whole, true)).await)
    }

    /// Every copy in these shards.
    fn listing(&self, shards: Vec<Shard>) -> impl Stream<Item = Result<Listed>> + Send + '_ {
        let pages = move |shard: Shard| {
            let next = move |after: Option<Bytes>| async move {
                let Some(after) = after else { return Result::<_>::Ok(None) };
                let Answer { node: holder, reply, .. } = self.list_page(shard, after).await?;
                self.room.note_download(reply.encoded_len());
                let after = reply.stubs.last().filter(|_| reply.more).map(cursor);
                let copies = reply.stubs.into_iter().map(move |stub| Ok(Listed { holder, shard, stub }));
                Ok(Some((stream::iter(copies), after)))
            };
            stream::try_unfold(Some(Bytes::new()), next).try_flatten().boxed()
        };
        stream::iter(shards).flat_map_unordered(AT_ONCE, pages).take(STUBS).boxed()
    }

    /// A page of a shard's index, from the first of its holders that has caught up.
    async fn list_page(&self, shard: Shard, after: Bytes) -> Result<Answer> {
        let mut canvass =
            self.canvasser.start(Lane::Repair, [shard], Op::List(wire::List { after })).at_first(1, PATIENCE / 4);
        while !canvass.is_past(canvass.started + self.session.lag().stretch(PATIENCE)) {
            let Some(answer) = canvass.next().await else { continue };
            canvass.count(&answer, true);
            if answer.standings.iter().all(|(_, standing)| standing.ready) {
                return Ok(answer);
            }
        }
        Err(Error::Unavailable(canvass.explain()))
    }
}
