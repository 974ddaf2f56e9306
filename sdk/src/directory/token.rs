//! The operator token in a member's folder.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use amphora_directory::Member;
use amphora_net::Endpoint;
use amphora_proto::wire::Pass;
use amphora_proto::{Keypair, OperatorToken, Result};

use crate::files;

pub(super) fn token(key: &Keypair, endpoint: &Endpoint, member: &Member) -> OperatorToken {
    let others = member
        .world()
        .map(|world| world.members.clone())
        .unwrap_or_default()
        .into_iter()
        .filter(|other| other.id != endpoint.id());
    OperatorToken {
        key: key.clone(),
        addresses: [endpoint.contact(endpoint.id())]
            .into_iter()
            .chain(others)
            .flat_map(|member| member.addresses)
            .collect(),
        invites: member.world().map_or(Pass::FIRST, |world| world.invites),
    }
}

pub(super) fn save(path: &Path, token: &OperatorToken) -> Result<()> {
    files::write_private(path, |file| writeln!(file, "{token}"))
}

/// Keeps the members' addresses and the series of invites in the token file current.
pub(super) async fn keep_token(path: PathBuf, key: Keypair, endpoint: Endpoint, member: Arc<Member>) {
    let mut saved = token(&key, &endpoint, &member).to_string();
    let mut worlds = member.watch_world();
    while worlds.changed().await.is_ok() {
        let (token, path) = (token(&key, &endpoint, &member), path.clone());
        if std::mem::replace(&mut saved, token.to_string()) != saved
            && let Ok(Err(error)) = endpoint.tasks().blocking(move || save(&path, &token)).await
        {
            tracing::warn!("{error}");
        }
    }
}
