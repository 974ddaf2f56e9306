//! Who may change the map, and when.

use std::sync::Arc;
use std::time::{Duration, Instant};

use amphora_net::Caller;
use amphora_proto::wire::command::Action;
use amphora_proto::wire::reshape_request::Change;
use amphora_proto::{Certificate, Error, NodeId, RateLimiter, Result, wire};
use derive_new::new;
use parking_lot::Mutex;
use prost::Message;

use crate::leader::herald::Herald;
use crate::leader::liveness::Liveness;
use crate::leader::remit;
use crate::raft::consensus::Consensus;

/// Changes to the map that one player may make in a second, and for how long they can be saved up.
const RESHAPES: u32 = 1;
const BURST: Duration = Duration::from_secs(20);
/// A move of a site counts for this many, since it has objects handed over.
const MOVE: usize = 10;
/// Nobody else has to be told of the first group, and a lone player founds one at each join.
const FOUNDINGS: u32 = 10;
const RESHAPE_BYTES: usize = 8 << 10;

/// Takes players' requests to found, claim, split, merge and move groups.
#[derive(new)]
pub(crate) struct Reshaper {
    world_key: NodeId,
    consensus: Arc<Consensus>,
    herald: Arc<Herald>,
    liveness: Arc<Mutex<Liveness>>,
    #[new(value = "Mutex::new(RateLimiter::new(\"the limit\", \"changes to the map\", BURST))")]
    rates: Mutex<RateLimiter>,
}

impl Reshaper {
    fn count(&self, player: &str, request: &wire::ReshapeRequest) -> Result<()> {
        let (changes, rate) = match request.change {
            Some(Change::MoveSite(_)) => (MOVE, RESHAPES),
            Some(Change::Found(_)) => (1, FOUNDINGS),
            // A group ends only once.
            Some(Change::Dissolve(_)) => return Ok(()),
            _ => (1, RESHAPES),
        };
        self.rates.lock().admit(player, changes, rate, self.consensus.now())
    }

    pub(crate) async fn reshape(
        &self,
        caller: &Caller,
        certificate: &Certificate,
        wire::ReshapeCall { request, known }: wire::ReshapeCall,
    ) -> Result<wire::News> {
        let request = request.unwrap_or_default();
        let (world, now) = (self.consensus.world()?, Instant::now());
        // It goes into the log as it is, and followers refuse an entry past gRPC's limit.
        if request.encoded_len() > RESHAPE_BYTES {
            return Err(Error::TooLarge(format!("a change to the map is past the limit of {RESHAPE_BYTES} bytes")));
        }
        let group = world.map.group(request.group).filter(|group| group.epoch == request.epoch);
        let leads = group.is_some_and(|group| group.super_peer.id == certificate.key);
        let due = match request.change {
            Some(Change::Found(_)) => world.map.groups.is_empty(),
            Some(Change::Claim(rank)) => {
                leads || (group.is_some() && self.liveness.lock().may_claim(request.group, rank, now))
            }
            _ if group.is_some() && !leads => {
                return Err(Error::Forbidden(format!("only its super-peer may change group {}", request.group)));
            }
            _ => leads,
        };
        if due && certificate.role.plays() {
            match (group, &request.change) {
                (Some(group), Some(Change::HandOver(_) | Change::Split(_) | Change::MoveSite(_))) => {
                    remit::check(&world, self.world_key, group, &request, self.consensus.now())?
                }
                (_, Some(Change::Found(_) | Change::Claim(_))) => remit::check_room(&world, caller.contact())?,
                _ => {}
            }
            self.count(&certificate.player, &request)?;
            // A refusal means that another change came first, and the news will show which.
            self.consensus
                .propose_patiently(Action::Reshape(wire::Reshaping {
                    request: Some(wire::ReshapeRequest { candidacy: None, ..request }),
                    caller: Some(caller.contact().into()),
                }))
                .await?;
            let changed = self.consensus.world()?;
            self.liveness.lock().follow(&changed, Instant::now());
        }
        self.herald.news(&known.unwrap_or_default(), Some(certificate.key))
    }
}
