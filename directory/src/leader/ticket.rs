//! Tickets: JSON Web Tokens by which a studio's login service vouches for a player.

use std::time::Duration;

use amphora_proto::{Error, Keypair, Result, Role, WorldTime, check_player_name};
use jsonwebtoken::errors::ErrorKind;
use jsonwebtoken::{Algorithm, DecodingKey, EncodingKey, Header, Validation};
use serde::{Deserialize, Serialize};

/// The login service's clock may differ from the directory's by this much.
pub(crate) const LEEWAY: Duration = Duration::from_secs(60);
const TICKET_BYTES: usize = 4096;

/// The HS256 secret of a world's tickets. It is text, so that any library takes it as it is. It
/// mints players, but cannot sign as the world.
pub fn ticket_secret(world: &Keypair) -> String {
    hex::encode(world.derive("amphora 1 ticket secret"))
}

#[derive(Serialize, Deserialize)]
struct Claims {
    sub: String,
    exp: serde_json::Number,
    #[serde(skip_serializing_if = "Option::is_none")]
    nbf: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    iat: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    role: Option<String>,
}

/// Whom a ticket admits.
#[derive(Debug, PartialEq, Eq)]
pub struct Ticket {
    /// The player's name.
    pub player: String,
    /// The player's or the studio's.
    pub role: Role,
    /// When it was made, by its maker's wall clock, if it says.
    pub issued: Option<WorldTime>,
}

impl Ticket {
    /// Signs a ticket that holds until `expires`.
    pub fn mint(&self, world: &Keypair, expires: WorldTime) -> Result<String> {
        check_player_name(&self.player)?;
        let role = self.role.is_studio().then(|| "studio".into());
        let iat = self.issued.map(|issued| issued.since(WorldTime(0)).as_secs_f64());
        let claims = Claims {
            iat,
            sub: self.player.clone(),
            exp: expires.since(WorldTime(0)).as_secs().into(),
            nbf: None,
            role,
        };
        let key = EncodingKey::from_secret(ticket_secret(world).as_bytes());
        key.and_then(|key| jsonwebtoken::encode(&Header::new(Algorithm::HS256), &claims, &key))
            .map_err(|error| Error::Local(format!("cannot sign a ticket: {error}")))
    }

    /// Checks a ticket, which must hold at some moment from one of these times to the other.
    pub fn verify(text: &str, world: &Keypair, times: [WorldTime; 2]) -> Result<Self> {
        let bad = |why: &dyn std::fmt::Display| Error::Unauthenticated(format!("bad ticket: {why}"));
        if text.len() > TICKET_BYTES {
            return Err(bad(&format!("it is past the limit of {TICKET_BYTES} bytes")));
        }
        // The library would check the times against this machine's wall clock.
        let mut validation = Validation::new(Algorithm::HS256);
        (validation.validate_exp, validation.validate_aud) = (false, false);
        validation.required_spec_claims.clear();
        let key = DecodingKey::from_secret(ticket_secret(world).as_bytes());
        let decoded = key.and_then(|key| {
            jsonwebtoken::decode::<Claims>(text.split_whitespace().collect::<String>(), &key, &validation)
        });
        let claims = decoded.map(|token| token.claims).map_err(|error| match error.kind() {
            ErrorKind::InvalidSignature => bad(&"it was not signed with this world's ticket secret"),
            ErrorKind::InvalidAlgorithm => bad(&"its algorithm must be HS256"),
            _ => bad(&format!("it is not a JWT with the claims sub and exp ({error})")),
        })?;
        let [one, other] = times.map(|time| Duration::from_micros(time.0).as_secs_f64());
        if claims.exp.as_f64().is_none_or(|expires| expires + LEEWAY.as_secs_f64() < one.min(other)) {
            return Err(bad(&"it has expired; log in again"));
        }
        if claims.nbf.is_some_and(|start| start - LEEWAY.as_secs_f64() > one.max(other)) {
            return Err(bad(&"it is not valid yet"));
        }
        check_player_name(&claims.sub).map_err(|error| bad(&error))?;
        let role = match claims.role.as_deref() {
            None | Some("player") => Role::Player,
            Some("studio") => Role::Studio,
            Some(_) => return Err(bad(&"its role must be \"player\" or \"studio\"")),
        };
        let issued = claims.iat.map(|seconds| WorldTime((seconds * 1e6) as u64));
        Ok(Self { player: claims.sub, role, issued })
    }
}
