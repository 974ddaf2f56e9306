//! Who is given a certificate.

use std::sync::Arc;
use std::time::Duration;

use amphora_net::Caller;
use amphora_proto::{
    Error, Keypair, NodeId, RateLimiter, ReadKey, Refusals, Result, World, WorldTime, guest_name, wire,
};
use derive_new::new;
use parking_lot::Mutex;
use rusqlite::Connection;

use crate::leader::applicant::{Applicant, Grounds};
use crate::leader::herald::Herald;
use crate::leader::names::Names;
use crate::leader::timekeeper::Timekeeper;
use crate::leader::twins::Twins;
use crate::raft::consensus::Consensus;
use crate::state::players::name_taken;
use crate::state::sanctions;
use crate::state::tables::{Table, Tables, disk};
use crate::storage::database::Database;

/// Requests to enrol that are heard in a second from one node, and from one address on another machine.
const OF_A_NODE: u32 = 10;
const OF_AN_ADDRESS: u32 = 20;
const BURST: Duration = Duration::from_secs(5);

/// Enrols nodes.
#[derive(new)]
pub(crate) struct Registrar {
    key: Keypair,
    database: Database,
    consensus: Arc<Consensus>,
    names: Arc<Names>,
    timekeeper: Arc<Timekeeper>,
    herald: Arc<Herald>,
    twins: Arc<Mutex<Twins>>,
    #[new(value = "Mutex::new(RateLimiter::new(\"the limit\", \"enrolments\", BURST))")]
    rates: Mutex<RateLimiter>,
}

impl Registrar {
    pub(crate) async fn enrol(&self, request: wire::EnrolRequest, caller: Caller) -> Result<wire::EnrolReply> {
        self.check_rate(&caller)?;
        let (world, node) = (self.consensus.world()?, caller.contact().id);
        // The login service goes by the true time, and either of these clocks may have been thrown off it.
        let mut applicant =
            Applicant::of(&request, node, &world.settings, &self.key, self.timekeeper.clocks().candidates())?;
        if applicant.role.plays() {
            self.admit_player(&mut applicant, &request, node, &world).await?;
        }
        let certificate = applicant.certify(&self.key, node, &world.settings, self.consensus.now())?;
        self.twins.lock().hear(node, caller.incarnation());
        // A player on this machine has this machine's clock.
        if applicant.role.plays() && caller.is_remote() {
            self.timekeeper.hear_wall_clock(&applicant.player, WorldTime(request.wall)).await?;
        }
        let studio = ReadKey::studio(&self.key);
        let read_key = if applicant.role.is_studio() {
            studio
        } else {
            self.consensus.world()?.read_key(&studio, applicant.player.as_bytes())
        };
        let start = request.position.map_or(world.settings.bounds.centre(), Into::into);
        let known = wire::Known { places: vec![start.into()], whole: !applicant.role.plays(), ..Default::default() };
        Ok(wire::EnrolReply {
            certificate: certificate.encoded,
            news: Some(self.herald.news(&known, Some(node))?),
            read_key: read_key.0.to_vec().into(),
        })
    }

    fn check_rate(&self, caller: &Caller) -> Result<()> {
        let source = caller.source().map(|address| (format!("address {address}"), OF_AN_ADDRESS));
        for (who, rate) in [(format!("node {}", caller.contact().id), OF_A_NODE)].into_iter().chain(source) {
            let refusal =
                |_| Error::RateLimited(format!("{who} is past the directory's limit of {rate} enrolments a second"));
            self.rates.lock().admit(&who, 1, rate, self.consensus.now()).map_err(refusal)?;
        }
        Ok(())
    }

    /// Gives a node its player's name, unless that is another's, either is banned, or it needs an invite that it lacks.
    async fn admit_player(
        &self,
        applicant: &mut Applicant,
        request: &wire::EnrolRequest,
        node: NodeId,
        world: &Arc<World>,
    ) -> Result<()> {
        let sanctions = self.sanctions(&applicant.player, node, world.clone()).await?;
        applicant.apply(&sanctions)?;
        let (player, owner) = (&applicant.player, self.names.owner(&applicant.player).await?);
        match (&applicant.grounds, owner) {
            (_, Some(owner)) if owner == node.0 => Ok(()),
            (Grounds::Invite, owner) => {
                let counted = self.check_invite(request.pass.as_ref(), world)?;
                match owner {
                    Some(_) => Err(name_taken(player)),
                    // It could not come back as itself, so there is nothing to remember.
                    None if *player == guest_name(node) && !request.lasting && counted.is_none() => Ok(()),
                    // A name that the operator has released is free, whatever it resembles.
                    None => self.names.take(player, node, counted, sanctions.released != 0).await,
                }
            }
            (_, Some(_)) => Ok(()),
            // A name that was vouched for is taken too, so that nobody with just the invite gets it.
            (_, None) => match self.names.take(player, node, None, true).await {
                Err(Error::Unauthenticated(_)) => Ok(()),
                taken => taken,
            },
        }
    }

    /// Returns the pass if its uses are counted.
    fn check_invite(&self, pass: Option<&wire::Pass>, world: &World) -> Result<Option<wire::Pass>> {
        match pass {
            Some(pass) => pass.check(&self.key, world.invites, self.consensus.now())?,
            None if world.invites == 0 => {}
            None => {
                return Err(wire::Pass::refusal("has no secret, so it has been withdrawn or never admitted anybody"));
            }
        }
        Ok(pass.filter(|pass| pass.uses > 0).map(|pass| wire::Pass { mac: Default::default(), ..pass.clone() }))
    }

    /// The player's. Fails if the node has been banned under another name.
    async fn sanctions(&self, player: &str, node: NodeId, world: Arc<World>) -> Result<wire::Sanctions> {
        let player = player.to_owned();
        let read = move |tables: &Connection| {
            let of = |name: &str| sanctions::of(tables, world.revocations_of(name), name);
            let former =
                tables.get(&Table::Keys.key(&[&node.0]))?.map(|name| String::from_utf8_lossy(&name).into_owned());
            for name in former.into_iter().chain([guest_name(node)]) {
                if of(&name)?.banned {
                    return Ok(Err(Error::banned(&name)));
                }
            }
            of(&player).map(Ok)
        };
        self.database.read(read).await.map_err(disk)?
    }
}
