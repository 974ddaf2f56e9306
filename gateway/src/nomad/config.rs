//! Nomad's configuration routes.

use std::collections::HashMap;
use std::sync::atomic::Ordering::Relaxed;

use amphora::Error;
use amphora::hooks::{self, Lie};
use axum::http::Uri;

use crate::context::State;
use crate::modes::{RETRIEVAL, STORAGE};
use crate::params;
use crate::problem::{Problem, Reply};

const SWITCH: [(&str, bool); 2] = [("false", false), ("true", true)];

fn parameter(uri: &Uri, name: &str) -> Reply<String> {
    params::query::<HashMap<String, String>>(uri)?
        .remove(name)
        .ok_or_else(|| Problem::bad_request(format!("the query needs {name}")))
}

/// The index of the choice that a parameter names.
fn choice<T>(uri: &Uri, name: &str, choices: &[(&str, T)]) -> Reply<usize> {
    let (given, words) = (parameter(uri, name)?, choices.iter().map(|(word, _)| *word).collect::<Vec<_>>());
    words
        .iter()
        .position(|word| word.eq_ignore_ascii_case(&given))
        .ok_or_else(|| Problem::bad_request(format!("{name} must be one of {}", words.join(", "))))
}

fn testing(context: &State) -> Reply<&amphora::Node> {
    Ok(context
        .testing
        .then_some(&context.node)
        .ok_or_else(|| Error::Forbidden("this route is for tests; start the node with --testing".into()))?)
}

/// Sets this node's mode for writes under `/nomad/storage`. At first it is `FAST`.
#[utoipa::path(post, path = "/nomad/config/storage", tag = "nomad", params(("storageMode" = String, Query, pattern = "^(FAST|SAFE)$")), responses((status = 200, description = "Set.")))]
pub(crate) async fn storage(context: State, uri: Uri) -> Reply<()> {
    choice(&uri, "storageMode", &STORAGE).map(|mode| context.nomad.storage.store(mode, Relaxed))
}

/// Sets this node's mode for reads under `/nomad/storage`. At first it is `PARALLEL`.
#[utoipa::path(post, path = "/nomad/config/retrieval", tag = "nomad", params(("retrievalMode" = String, Query, pattern = "^(FAST|SAFE|PARALLEL)$")), responses((status = 200, description = "Set.")))]
pub(crate) async fn retrieval(context: State, uri: Uri) -> Reply<()> {
    choice(&uri, "retrievalMode", &RETRIEVAL).map(|mode| context.nomad.retrieval.store(mode, Relaxed))
}

/// Lets this node change group as it moves, or not. It needs `--testing`.
#[utoipa::path(post, path = "/nomad/config/groups/migration", tag = "nomad", params(("enabled" = bool, Query)), responses((status = 200, description = "Set.")))]
pub(crate) async fn migration(context: State, uri: Uri) -> Reply<()> {
    hooks::set_migration(testing(&context)?, SWITCH[choice(&uri, "enabled", &SWITCH)?].1);
    Ok(())
}

/// Sets the whole world's number of copies in each tier. It needs `--testing` and the studio role.
#[utoipa::path(post, path = "/nomad/config/groups/replication-factor", tag = "nomad", params(("rf" = u32, Query, minimum = 1, maximum = 16)), responses((status = 200, description = "Set.")))]
pub(crate) async fn replication_factor(context: State, uri: Uri) -> Reply<()> {
    let node = testing(&context)?;
    Ok(node
        .set_replicas(
            parameter(&uri, "rf")?
                .parse()
                .map_err(|_| Problem::bad_request("rf must be a whole number from 1 to 16"))?,
        )
        .await?)
}

/// Makes this node alter every record that it serves to others, or stop. It needs `--testing`.
#[utoipa::path(post, path = "/nomad/config/groups/testing/malicious-peer", tag = "nomad", params(("enabled" = bool, Query)), responses((status = 200, description = "Set.")))]
pub(crate) async fn malicious_peer(context: State, uri: Uri) -> Reply<()> {
    hooks::set_lie(testing(&context)?, SWITCH[choice(&uri, "enabled", &SWITCH)?].1.then_some(Lie::Forge));
    Ok(())
}
