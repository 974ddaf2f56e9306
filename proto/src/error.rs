use crate::{Name, Version};

/// The result of a call.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call failed. Only after [`Error::OutcomeUnknown`] may anything have changed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The name is malformed, too long, or not one that users may write.
    #[error("{0}")]
    BadName(String),
    /// Some other input is malformed: a position, an invite, a world file.
    #[error("{0}")]
    BadRequest(String),
    /// A condition or a transaction was used on a name that is not guarded.
    #[error("{0}")]
    NotGuarded(String),
    /// The world did not admit this node.
    #[error("{0}")]
    Unauthenticated(String),
    /// The rules, an owner or a ban forbid the call.
    #[error("{0}")]
    Forbidden(String),
    /// A transaction's condition did not hold.
    #[error("the condition on {name} does not hold: {}", describe(current))]
    #[non_exhaustive]
    Conflict {
        /// The first object whose condition failed.
        name: Name,
        /// Its version, if it exists.
        current: Option<Version>,
    },
    /// The request is past a limit, which the message names.
    #[error("{0}")]
    TooLarge(String),
    /// The player writes too fast, or the node has too many calls in flight.
    #[error("{0}")]
    RateLimited(String),
    /// Too few of the nodes that the call needs could be reached.
    #[error("{0}")]
    Unavailable(String),
    /// The write was sent but not confirmed. It may have applied, and may yet.
    #[error("{0}")]
    OutcomeUnknown(String),
    /// The holders have no room, or the player has used up the stored bytes allowed.
    #[error("{0}")]
    StoreFull(String),
    /// Something on this machine failed: a port, a folder, a disk.
    #[error("{0}")]
    Local(String),
}

fn describe(current: &Option<Version>) -> String {
    current.map_or("it does not exist".into(), |version| format!("its version is {version}"))
}

impl Error {
    /// Whether the failed call may have changed something.
    pub fn may_have_changed(&self) -> bool {
        matches!(self, Self::OutcomeUnknown(_))
    }

    /// A stable word for the kind of error, the same as the HTTP API's `code`. [`Error::Local`] is `unavailable` there.
    pub fn code(&self) -> &'static str {
        match self {
            Self::BadName(_) => "bad_name",
            Self::BadRequest(_) => "bad_request",
            Self::NotGuarded(_) => "not_guarded",
            Self::Unauthenticated(_) => "unauthenticated",
            Self::Forbidden(_) => "forbidden",
            Self::Conflict { .. } => "conflict",
            Self::TooLarge(_) => "too_large",
            Self::RateLimited(_) => "rate_limited",
            Self::Unavailable(_) | Self::Local(_) => "unavailable",
            Self::OutcomeUnknown(_) => "outcome_unknown",
            Self::StoreFull(_) => "store_full",
        }
    }
}

/// Why a world has shut a node out. Unlike an outage, it does not pass by waiting.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Dismissal {
    /// Its player is banned.
    Banned,
    /// The operator has released its player's name for another key.
    Released,
    /// Its player has been erased.
    Erased,
    /// It started offline, and the world then did not admit it. Its calls fail with the cause.
    Refused,
}

impl Dismissal {
    /// The word for it in the HTTP API.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Banned => "banned",
            Self::Released => "released",
            Self::Erased => "erased",
            Self::Refused => "refused",
        }
    }
}

/// Errors that several crates make. The SDK does not export it.
pub trait Refusals: Sized {
    /// The refusal of a condition.
    fn conflict(name: Name, current: Option<Version>) -> Self;

    /// The refusal of a message that no honest node sends.
    fn malformed(what: &str) -> Self;

    /// The refusal of data that a later release wrote.
    fn newer(what: impl std::fmt::Display, found: u32, known: u32) -> Self;

    /// The refusal of a condition on a plain name, with the rule that would allow it.
    fn not_guarded(name: &Name) -> Self;

    /// The refusal of rules under which an existing object would be kept differently.
    fn rules_in_use(name: &Name) -> Self;

    /// The refusal of a banned player.
    fn banned(player: &str) -> Self;

    /// The refusal of a certificate from before its name was released.
    fn released(player: &str) -> Self;

    /// The same, if the player was erased.
    fn erased(player: &str) -> Self;

    /// The refusal of a player who has gone too long without showing a ticket.
    fn ticket_due() -> Self;

    /// What it means as the refusal of this player's own node.
    fn dismissal(&self, player: &str) -> Dismissal;
}

impl Refusals for Error {
    fn conflict(name: Name, current: Option<Version>) -> Self {
        Self::Conflict { name, current }
    }

    fn malformed(what: &str) -> Self {
        Self::BadRequest(format!("malformed message: {what}"))
    }

    fn newer(what: impl std::fmt::Display, found: u32, known: u32) -> Self {
        Self::Local(format!(
            "{what} has format {found}, and this release of Amphora reads up to {known}; it was left untouched, so upgrade to open it"
        ))
    }

    fn not_guarded(name: &Name) -> Self {
        let prefix = name.prefix(name.components().count().saturating_sub(1).max(1));
        Self::NotGuarded(format!(
            "{name} is not guarded, so it takes no condition or transaction; use a name under /guarded, or give the world file a [[rule]] with prefix = \"{prefix}\" and guarded = true"
        ))
    }

    fn rules_in_use(name: &Name) -> Self {
        Self::BadRequest(format!(
            "the new rules change guarded, read or together for {name}, which exists; delete it first, or use a new prefix"
        ))
    }

    fn banned(player: &str) -> Self {
        Self::Forbidden(format!("player {player:?} is banned from this world"))
    }

    fn released(player: &str) -> Self {
        Self::Forbidden(format!(
            "the name {player:?} was released, so only the invite that `amphora release` printed, or a ticket, admits it"
        ))
    }

    fn erased(player: &str) -> Self {
        Self::Forbidden(format!("player {player:?} has been erased, so this node's certificate is void"))
    }

    fn dismissal(&self, player: &str) -> Dismissal {
        let causes = [
            (Self::banned(player), Dismissal::Banned),
            (Self::released(player), Dismissal::Released),
            (Self::erased(player), Dismissal::Erased),
        ];
        causes.into_iter().find(|(refusal, _)| refusal == self).map_or(Dismissal::Refused, |(_, cause)| cause)
    }

    fn ticket_due() -> Self {
        Self::Unauthenticated("the world's reauthenticate_after has passed since this player's last ticket; log in again and show a fresh one".into())
    }
}

impl From<std::convert::Infallible> for Error {
    fn from(never: std::convert::Infallible) -> Self {
        match never {}
    }
}
