//! The replicated state, and what each command does to it. It is deterministic: the time comes with the command.

pub(crate) mod applying;
pub(crate) mod deposits;
pub(crate) mod erasure;
pub(crate) mod groups;
pub(crate) mod history;
pub(crate) mod map_rows;
pub(crate) mod offers;
pub(crate) mod players;
pub(crate) mod receipts;
pub(crate) mod reigns;
pub(crate) mod sanctions;
pub(crate) mod tables;
pub(crate) mod transactions;
