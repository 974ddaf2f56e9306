//! The secret part of an invite. It is checked by its code, so the directory keeps no list of invites.

use prost::Message;

use crate::{Error, Keypair, Result, WorldTime, wire};

const MAC: usize = 16;

impl wire::Pass {
    /// The series of a new world's invites.
    pub const FIRST: u64 = 1;

    fn code(&self, world: &Keypair) -> [u8; MAC] {
        let terms = Self { mac: Default::default(), ..self.clone() }.encode_to_vec();
        let hash = blake3::keyed_hash(&world.derive("amphora 2 invites"), &terms);
        hash.as_bytes().first_chunk().copied().unwrap_or_default()
    }

    /// Makes its terms the world's own.
    pub fn seal(self, world: &Keypair) -> Self {
        Self { mac: self.code(world).to_vec().into(), ..self }
    }

    /// Refuses one that does not admit to a world whose series is `invites`. Its uses are the caller's to count.
    pub fn check(&self, world: &Keypair, invites: u64, now: WorldTime) -> Result<()> {
        // Hashes compare in constant time.
        if blake3::hash(&self.mac) != blake3::hash(&self.code(world)) {
            return Err(Self::refusal("is not one that this world's operator made"));
        }
        self.check_series(invites)?;
        if WorldTime::end(self.expires) < now { Err(Self::refusal("has expired")) } else { Ok(()) }
    }

    /// Refuses one from before the last rotation.
    pub fn check_series(&self, invites: u64) -> Result<()> {
        if self.invites == invites { Ok(()) } else { Err(Self::refusal("has been withdrawn")) }
    }

    /// The refusal of an invite.
    pub fn refusal(why: &str) -> Error {
        Error::Unauthenticated(format!("the invite {why}; ask the world's operator for a new one"))
    }
}
