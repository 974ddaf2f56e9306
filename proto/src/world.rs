//! The document that the directory signs: settings, rules, bans and keepers. With it goes the map, which is signed in sheets.

use std::collections::HashMap;
use std::sync::Arc;

use bytes::Bytes;

use crate::wire::{self, Tiers};
use crate::{
    Certificate, Contact, Erasures, Error, Group, Keypair, Lineage, Map, Name, NameKey, NodeId, Purpose, ReadKey,
    Record, Refusals, Result, Role, Rules, Settings, Shard, Tiling, Verifier, VersionParts, WorldTime,
};

/// A ban or a stricter rule spares versions from this long after it. Holders that had yet to hear
/// of it may have let them replace a good one, and refusing them later would lose the object.
const NEWS_TRAVEL: std::time::Duration = std::time::Duration::from_secs(2);

/// The directory's account of the world. It is signed, so any node may pass it on.
#[derive(Clone, Debug)]
pub struct World {
    /// Rises with each change other than the map's.
    pub revision: u64,
    /// The settings.
    pub settings: Settings,
    /// The groups.
    pub map: Arc<Map>,
    /// How writers file positioned objects.
    pub tiling: Tiling,
    /// A finer tiling that they will soon go by.
    pub planned: Option<Tiling>,
    /// The directory's members.
    pub members: Vec<Contact>,
    /// The keepers in service.
    pub keepers: Vec<Contact>,
    /// Which guarded versions count.
    pub lineage: Lineage,
    /// The players who have been erased.
    pub erasures: Erasures,
    /// The series of invites that admit.
    pub invites: u64,
    /// The account as signed.
    pub encoded: Bytes,
    /// Oldest first, and never empty.
    editions: Arc<[(WorldTime, Rules)]>,
    revocations: Arc<HashMap<String, Vec<wire::Revocation>>>,
    resumed_from: u64,
}

impl wire::Revocation {
    /// Whether every certificate that it voids has ended. The directory then remembers it alone.
    pub fn is_spent(&self, now: WorldTime) -> bool {
        !self.demoted && WorldTime(self.since) + Certificate::TERM + Verifier::FUTURE < now
    }
}

impl World {
    /// Signs the directory's state.
    pub fn sign(key: &Keypair, world: &wire::World) -> Result<Self> {
        let told = wire::World { groups: Vec::new(), last_group: 0, ..world.clone() };
        let signed = Self::parse(&told, key.seal(Purpose::World, &told))?;
        let groups = world.groups.iter().map(|group| Group::try_from(group).map(Arc::new)).collect::<Result<_>>()?;
        let map = Map::new(signed.settings.bounds, signed.settings.grouping, groups, world.revision);
        Ok(Self { map: Arc::new(map), ..signed })
    }

    /// Decodes an account that the world with this key signed. Its map is blank.
    pub fn verify(key: NodeId, encoded: &[u8]) -> Result<Self> {
        let encoded = Bytes::copy_from_slice(encoded);
        let world = key
            .open(Purpose::World, &encoded)
            .ok_or_else(|| Error::malformed("the map is not signed by this world's key"))?;
        Self::parse(&world, encoded)
    }

    fn parse(world: &wire::World, encoded: Bytes) -> Result<Self> {
        let settings = Settings::from(world.settings.clone().unwrap_or_default());
        let contacts = |contacts: &[wire::Contact]| contacts.iter().map(Contact::try_from).collect::<Result<Vec<_>>>();

        let editions = world.editions.iter().map(|edition| Ok((WorldTime(edition.since), Rules::new(&edition.rules)?)));
        let editions = editions.collect::<Result<Arc<[_]>>>()?;
        if editions.is_empty() {
            return Err(Error::malformed("a world without rules"));
        }
        let mut revocations = HashMap::<_, Vec<_>>::new();
        for revocation in &world.revocations {
            revocations.entry(revocation.player.clone()).or_default().push(revocation.clone());
        }
        Ok(Self {
            revision: world.revision,
            map: Arc::new(Map::blank(&settings)),
            tiling: Tiling::new(settings.bounds, &world.tiling.clone().unwrap_or_default()),
            planned: world.planned.as_ref().map(|planned| Tiling::new(settings.bounds, planned)),
            members: contacts(&world.members)?,
            keepers: contacts(&world.keepers)?,
            settings,
            encoded,
            editions,
            revocations: Arc::new(revocations),
            lineage: Lineage::of(world),
            erasures: Erasures::of(world),
            invites: world.invites,
            resumed_from: world.resumed_from,
        })
    }

    /// The same account with another map. It shares the bans, erasures and rules, which grow with a world's age.
    pub fn with_map(&self, map: Arc<Map>) -> Self {
        Self { map, ..self.clone() }
    }

    /// The tiling that readers and holders go by. Some writers may have adopted the planned one already.
    pub fn index(&self) -> &Tiling {
        self.planned.as_ref().unwrap_or(&self.tiling)
    }

    /// The rules in force.
    pub fn rules(&self) -> &Rules {
        self.rules_at(WorldTime::NEVER)
    }

    fn rules_at(&self, time: WorldTime) -> &Rules {
        &self.editions.iter().rfind(|(since, _)| *since <= time).unwrap_or(&self.editions[0]).1
    }

    /// Whether a node is shown a name in lists and watches: not if that is private to another player.
    pub fn shows(&self, name: &Name, viewer: &Certificate) -> bool {
        viewer.role.is_studio()
            || self.rules().policy(name).reader.is_none_or(|reader| reader == viewer.player.as_bytes())
    }

    /// A player's revocations that are still on the map.
    pub fn revocations_of(&self, player: &str) -> &[wire::Revocation] {
        self.revocations.get(player).map_or(&[], Vec::as_slice)
    }

    /// Everybody's.
    pub fn revocations(&self) -> impl Iterator<Item = &wire::Revocation> {
        self.revocations.values().flatten()
    }

    /// Whether the map has revocations or editions that it could do without.
    pub fn is_cluttered(&self, now: WorldTime) -> bool {
        self.editions.len() > crate::EDITIONS || self.revocations().any(|revocation| revocation.is_spent(now))
    }

    /// Refuses a certificate that a ban, a release or a demotion had voided by `time`.
    pub fn check_standing(&self, certificate: &Certificate, time: WorldTime) -> Result<()> {
        if !certificate.role.plays() {
            return Ok(());
        }
        let player = &certificate.player;
        let voids = |revocation: &&wire::Revocation| {
            let is_meant = !revocation.demoted || certificate.role == Role::Studio;
            is_meant && revocation.since <= time.0 && (revocation.banned || certificate.from.0 < revocation.since)
        };
        match self.revocations_of(player).iter().filter(voids).min_by_key(|revocation| revocation.demoted) {
            Some(revocation) if revocation.banned => Err(Error::banned(player)),
            // Not for good: the node can renew it as a player's.
            Some(revocation) if revocation.demoted => {
                Err(Error::Unauthenticated(format!("the studio role has been taken from player {player:?}")))
            }
            Some(_) if self.erasures.of_player(player.as_bytes()) > Some(certificate.from) => {
                Err(Error::erased(player))
            }
            Some(_) => Err(Error::released(player)),
            None => Ok(()),
        }
    }

    /// Whether a certificate's player is late with a fresh ticket, as the settings are now.
    pub fn is_ticket_late(&self, certificate: &Certificate, now: WorldTime) -> bool {
        certificate.login.zip(self.settings.reauthenticate_after).is_some_and(|(login, after)| login + after < now)
    }

    /// Whether a record has been erased, or is a guarded one that a restore has undone.
    pub fn has_undone(&self, record: &Record) -> bool {
        (record.signer().is_none() && self.lineage.voids(record.version().time().0, record.header().reign))
            || self.has_erased(record)
    }

    /// An erased player's node writes on until it hears of that.
    fn has_erased(&self, record: &Record) -> bool {
        let voids = |player: &[u8]| {
            let own = record.signer().filter(|signer| signer.player.as_bytes() == player);
            let since = self.erasures.of_player(player);
            since > Some(record.version().time()) || own.is_some_and(|signer| since > Some(signer.from))
        };
        self.erasures.last != 0 && self.rules().whose(record.name()).is_some_and(voids)
    }

    /// The time up to which a name's versions may have been erased.
    pub fn erased_until(&self, name: &Name) -> Option<WorldTime> {
        let rules = (self.erasures.last != 0).then(|| self.rules())?;
        self.erasures.of_player(rules.whose(name)?).map(|since| since + NEWS_TRAVEL)
    }

    /// A player's read key, given the studio's. Each erasure changes it.
    pub fn read_key(&self, studio: &ReadKey, player: &[u8]) -> ReadKey {
        let first = studio.for_player(player);
        self.erasures
            .of_player(player)
            .map_or(first, |since| studio.for_player(&[player, &[0], &since.0.to_be_bytes()].concat()))
    }

    /// Whether a revision can only be from a run of the directory that this one knows nothing of.
    pub fn disowns(&self, revision: u64) -> bool {
        revision > self.revision.max(self.map.revision)
            || (self.resumed_from < revision && revision < self.lineage.reign())
    }

    /// Refuses a genuine record that its writer had no right to, when its version says it was written.
    pub(crate) fn permits(&self, record: &Record) -> Result<()> {
        let (header, time) = (record.header(), record.version().time());
        let upload = record.name().upload_parts();
        let name = upload.as_ref().map_or(record.name(), |(object, ..)| object).clone().for_object()?;
        for position in [header.position, header.home.and_then(|home| home.site)].into_iter().flatten() {
            self.settings.bounds.check(position.into())?;
        }
        if self.has_undone(record) {
            return Err(Error::Forbidden(format!(
                "that version of {name} was erased, or undone when the directory was restored"
            )));
        }
        // The directory applied the rules before it countersigned.
        let Some(signer) = record.signer() else { return Ok(()) };
        let forbidden = |why: &str| Err(Error::Forbidden(format!("{name} {why}")));
        if !signer.covers(time) || record.version().writer() != signer.key.short() {
            return forbidden("has a version that its writer's certificate does not cover");
        }
        if upload.as_ref().is_some_and(|(_, id, _)| *id != signer.key.upload_id(&header.metadata)) {
            return forbidden("has an upload that is another node's");
        }
        if upload.as_ref().is_some_and(|(.., index)| index.is_some() && record.ends() != WorldTime::NEVER) {
            return forbidden("has segments, which go only when nothing needs them");
        }
        self.check_standing(signer, time - NEWS_TRAVEL)?;
        let allowed_at = |time| {
            let policy = self.rules_at(time).policy(&name);
            policy.check_writer(&name, &signer.player, signer.role)?;
            if upload.is_none() && (policy.guarded || !header.owner.is_empty()) {
                return forbidden("can change in this way only by a transaction");
            }
            if upload.is_none() && policy.reader.is_some() && header.key_id == 0 && !header.deleted {
                return forbidden("must be encrypted");
            }
            Ok(())
        };
        allowed_at(time).or_else(|refusal| allowed_at(time - NEWS_TRAVEL).map_err(|_| refusal))
    }

    /// Where the overlay keeps a name.
    pub fn overlay_shard(&self, name: &Name) -> Shard {
        match name.upload_parts() {
            Some((object, upload, index)) => Shard::run(&object, upload, index.unwrap_or(0)),
            None => Shard::name(
                &self.rules().policy(name).together.map_or_else(|| name.clone(), |depth| name.prefix(depth)),
            ),
        }
    }

    /// The one slot that has every name under `prefix`, if a `together` rule gathers them.
    pub fn prefix_shard(&self, prefix: &Name) -> Option<Shard> {
        self.rules().gathering(prefix).map(|prefix| Shard::name(&prefix))
    }

    /// The place that the map would have to show, and does not, to tell a record's group.
    pub fn uncharted(&self, record: &Record) -> Option<wire::Home> {
        let is_in_a_group = || record.tiers() != Tiers::Overlay && record.name().upload_parts().is_none();
        let place = self.map.place_of(record.position(), record.header().home);
        place.filter(|place| !self.map.shows(*place) && place.site.is_some() && is_in_a_group())
    }

    /// Every slot in which a record belongs: the overlay's, its group's unless that is [uncharted](World::uncharted), and its tile's.
    pub fn places(&self, record: &Record) -> Vec<Shard> {
        let (name, position, tiers) = (record.name(), record.position(), record.tiers());
        let overlay = self.overlay_shard(name);
        if overlay.space != crate::Space::Names {
            return vec![overlay];
        }
        let group = self.map.home_of(position, record.header().home).map(|group| Shard::bucket(group, name));
        let tile = position.map(|position| self.index().slot(name, position, record.header().grain));
        match tiers {
            Tiers::Both => [Some(overlay), group, tile].into_iter().flatten().collect(),
            Tiers::Overlay => [Some(overlay), tile].into_iter().flatten().collect(),
            Tiers::Group => group.into_iter().collect(),
        }
    }
}
