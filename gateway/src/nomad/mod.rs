//! The routes of the original Nomad, so that its load scripts run unchanged.

mod body;
pub(crate) mod config;
pub(crate) mod storage;

use std::sync::Arc;

use axum::Router;
use axum::routing::{delete, get, post};

use crate::context::Context;

pub(crate) fn routes() -> Router<Arc<Context>> {
    Router::new()
        .route("/storage/put", post(storage::put))
        .route("/storage/update", post(storage::update))
        .route("/storage/get/peer-ledger", get(storage::peer_ledger))
        .route("/storage/get/object-ledger", get(storage::object_ledger))
        .route("/storage/get/{id}", get(storage::get))
        .route("/storage/delete/{id}", delete(storage::delete))
        .route("/group-storage/fast-put", post(storage::group_fast_put))
        .route("/group-storage/safe-put", post(storage::group_safe_put))
        .route("/group-storage/fast-get/{id}", get(storage::group_fast_get))
        .route("/group-storage/parallel-get/{id}", get(storage::group_parallel_get))
        .route("/group-storage/safe-get/{id}", get(storage::group_safe_get))
        .route("/overlay-storage/put", post(storage::overlay_put))
        .route("/overlay-storage/get/{id}", get(storage::overlay_get))
        .route("/config/storage", post(config::storage))
        .route("/config/retrieval", post(config::retrieval))
        .route("/config/groups/migration", post(config::migration))
        .route("/config/groups/replication-factor", post(config::replication_factor))
        .route("/config/groups/testing/malicious-peer", post(config::malicious_peer))
}
