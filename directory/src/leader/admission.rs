//! Who is given a certificate.

use std::sync::Arc;
use std::time::Duration;

use amphora_net::Caller;
use amphora_proto::wire::Tenure;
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
use crate::state::players::{self, Holder, name_taken};
use crate::state::sanctions;
use crate::state::tables::{Table, Tables, disk};
use crate::storage::database::Database;

/// Requests to enrol that are heard in a second from one node, and from one address on another machine.
const OF_A_NODE: u32 = 10;
const OF_AN_ADDRESS: u32 = 20;
const BURST: Duration = Duration::from_secs(5);

/// What the state has of a name.
struct Entries {
    holder: Option<Holder>,
    sanctions: wire::Sanctions,
    /// Whether it is the last name that the asking node took.
    had_it: bool,
}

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
        let mut applicant = Applicant::of(&request, node, &world.settings, &self.key, self.timekeeper.candidates())?;
        if applicant.role.plays() {
            // Two devices of a new player may come at once. The second then finds the name as the first left it.
            match self.admit_player(&mut applicant, &request, node, &world).await {
                Err(refusal) if refusal == name_taken(&applicant.player) => {
                    self.admit_player(&mut applicant, &request, node, &world).await?
                }
                admitted => admitted?,
            }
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
        world: &World,
    ) -> Result<()> {
        let Entries { holder, sanctions, had_it } = self.entries(&applicant.player, node).await?;
        applicant.apply(&sanctions)?;
        let (player, tenure) = (&applicant.player, applicant.tenure());
        let enrolment = wire::Enrolment {
            player: player.clone(),
            key: node.to_bytes(),
            tenure: tenure.into(),
            replaces: holder.map(Holder::to_row).unwrap_or_default().into(),
            pass: None,
        };
        let pass = request.pass.as_ref();
        match (holder.map(|holder| (holder.key == node, holder.tenure)), tenure) {
            (Some((true, held)), _) if held == tenure => Ok(()),
            (Some((true, Tenure::Tickets)), _) | (Some((_, Tenure::Tickets)), Tenure::Tickets) => Ok(()),
            (Some((true, _)), _) | (Some((_, Tenure::Unsettled)) | None, Tenure::Tickets) => {
                self.names.take(enrolment, false).await
            }
            (Some(_), Tenure::Tickets) => Err(Error::Unauthenticated(format!(
                "another key took the name {player:?} with an invite, and a name has one holder. If that is this player's, show the ticket on that device once; if not, the operator frees the name with `amphora player erase`"
            ))),
            (Some(_), _) if had_it && sanctions.released != 0 => Err(Error::released(player)),
            (Some(_), _) => self.check_invite(pass, world).and(Err(name_taken(player))),
            // A restore has forgotten a player who is running.
            (None, _) if matches!(applicant.grounds, Grounds::Renewal(_)) => self.names.take(enrolment, false).await,
            (None, _) => {
                let (pass, awaited) = (self.check_invite(pass, world)?, sanctions::awaited(&sanctions));
                match &pass.player[..] {
                    "" if awaited.is_some() => Err(Error::released(player)),
                    "" => {
                        let counted = (pass.uses > 0).then(|| wire::Pass { mac: Default::default(), ..pass.clone() });
                        self.names
                            .take(wire::Enrolment { pass: counted, ..enrolment }, *player != guest_name(node))
                            .await
                    }
                    named if named != player => Err(wire::Pass::refusal(&format!("admits only the name {named:?}"))),
                    _ if awaited == Some(pass.id) => self.names.take(enrolment, false).await,
                    _ => Err(wire::Pass::refusal("has been used, or a later release has replaced it")),
                }
            }
        }
    }

    fn check_invite<'a>(&self, pass: Option<&'a wire::Pass>, world: &World) -> Result<&'a wire::Pass> {
        let pass = pass.ok_or_else(|| wire::Pass::refusal("has no secret, so it admits no newcomer"))?;
        pass.check(&self.key, world.invites, self.consensus.now()).map(|()| pass)
    }

    /// Fails if the node has been banned, under any name.
    async fn entries(&self, player: &str, node: NodeId) -> Result<Entries> {
        let player = player.to_owned();
        let read = move |tables: &Connection| {
            let former =
                tables.get(&Table::Keys.key(&[&node.0]))?.map(|name| String::from_utf8_lossy(&name).into_owned());
            let had_it = former.as_ref() == Some(&player);
            for name in former.into_iter().chain([guest_name(node)]) {
                if sanctions::of(tables, &name)?.banned {
                    return Ok(Err(Error::banned(&name)));
                }
            }
            Ok(Ok(Entries {
                holder: players::holder(tables, &player)?,
                sanctions: sanctions::of(tables, &player)?,
                had_it,
            }))
        };
        self.database.read(read).await.map_err(disk)?
    }
}
