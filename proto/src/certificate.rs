use std::ops::RangeInclusive;
use std::time::Duration;

use bytes::Bytes;

pub use crate::wire::Role;
use crate::{Error, Keypair, NodeId, Purpose, Result, WorldTime, limits, wire};

/// The world key's statement that a node's key acts as a player, in a role, for a term.
#[derive(Clone, Debug)]
pub struct Certificate {
    /// What a record's header calls this certificate.
    pub id: [u8; 16],
    /// The node.
    pub key: NodeId,
    /// The player that the node acts as.
    pub player: String,
    /// What the node may do.
    pub role: Role,
    /// When it was issued.
    pub from: WorldTime,
    /// When it ends.
    pub until: WorldTime,
    /// When the node last showed a ticket, if it got in with one.
    pub login: Option<WorldTime>,
    /// The certificate as signed.
    pub encoded: Bytes,
}

impl Certificate {
    /// Long, because nodes must go on writing through any outage of the directory.
    pub const TERM: Duration = Duration::from_secs(90 * 24 * 3600);
    /// A node's clock may be a little behind the directory's.
    const LEEWAY: Duration = Duration::from_secs(60);

    /// Certifies `key` from `now`.
    pub fn issue(world: &Keypair, key: NodeId, player: &str, role: Role, now: WorldTime) -> Self {
        let until = if role == Role::Directory { WorldTime::NEVER } else { now + Self::TERM };
        Self::issue_for(world, key, player, role, now..=until, None)
    }

    /// Certifies `key` for a term.
    pub fn issue_for(
        world: &Keypair,
        key: NodeId,
        player: &str,
        role: Role,
        term: RangeInclusive<WorldTime>,
        login: Option<WorldTime>,
    ) -> Self {
        let (from, until) = term.into_inner();
        let body = wire::Certificate {
            key: key.to_bytes(),
            player: player.into(),
            role: role.into(),
            from: from.0,
            until: until.0,
            login: login.map_or(0, |login| login.0),
        };
        let encoded = world.seal(Purpose::Certificate, &body);
        Self { id: Self::id_of(&encoded), key, player: body.player, role, from, until, login, encoded }
    }

    /// Decodes a certificate that `world` issued.
    pub fn verify(world: NodeId, encoded: &[u8]) -> Result<Self> {
        let encoded = Bytes::copy_from_slice(encoded);
        let foreign = || Error::Unauthenticated("the certificate is not one of this world's".into());
        let body: wire::Certificate = world.open(Purpose::Certificate, &encoded).ok_or_else(foreign)?;
        Ok(Self {
            id: Self::id_of(&encoded),
            key: NodeId::from_slice(&body.key)?,
            role: body.role(),
            player: body.player,
            from: WorldTime(body.from),
            until: WorldTime(body.until),
            login: (body.login != 0).then_some(WorldTime(body.login)),
            encoded,
        })
    }

    /// The id of an encoded certificate.
    pub fn id_of(encoded: &[u8]) -> [u8; 16] {
        let mut id = [0; 16];
        id.copy_from_slice(&blake3::hash(encoded).as_bytes()[..16]);
        id
    }

    /// Whether `time` falls within the term.
    pub fn covers(&self, time: WorldTime) -> bool {
        (self.from - Self::LEEWAY..=self.until).contains(&time)
    }
}

impl Role {
    /// Whether the role may read and write everything.
    pub fn is_studio(self) -> bool {
        self != Self::Player
    }

    /// Whether it is a player's role, as opposed to one of the operator's own machines.
    pub fn plays(self) -> bool {
        matches!(self, Self::Player | Self::Studio)
    }
}

/// What the world's key signs to let `key` enrol in `role`.
pub fn warrant_text(key: NodeId, role: Role) -> Vec<u8> {
    [&key.0[..], &[role as u8]].concat()
}

/// The player name of a node that gave none.
pub fn guest_name(key: NodeId) -> String {
    format!("guest-{key}")
}

/// Refuses a name that no player may take.
pub fn check_player_name(name: &str) -> Result<()> {
    let why = if name.is_empty() {
        "it is empty".into()
    } else if name.len() > limits::PLAYER_BYTES {
        format!("it is past the limit of {} bytes", limits::PLAYER_BYTES)
    } else if name.chars().any(char::is_control) {
        "it has a control character".into()
    } else if name.trim() != name {
        "it starts or ends with a space".into()
    } else {
        return Ok(());
    };
    let shown: String = name.chars().take(limits::PLAYER_BYTES).collect();
    Err(Error::BadRequest(format!("bad player name {shown:?}: {why}")))
}
