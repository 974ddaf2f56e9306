//! `/v1/uplink`, and what the status shows of the node's connection.

use std::collections::BTreeMap;

use amphora::{Node, Stats};
use axum::body::Body;
use axum::http::StatusCode;
use serde::{Deserialize, Deserializer, Serialize};
use utoipa::ToSchema;

use crate::context::State;
use crate::params::{self, NoQuery};
use crate::problem::Reply;

/// What the node may do with its connection. A field that is left out stays as it is.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct Uplink {
    /// The most bytes that it sends in a second; null for no limit.
    #[serde(default, deserialize_with = "given")]
    #[schema(value_type = Option<u64>, minimum = 10_000, example = 60_000)]
    upload_budget: Option<Option<u64>>,
    /// The most bytes that it downloads in an hour for others' sake; null for no limit.
    #[serde(default, deserialize_with = "given")]
    #[schema(value_type = Option<u64>, example = 500_000_000)]
    download_limit: Option<Option<u64>>,
    /// Whether it holds nothing for others, and leads a group only if nobody else can.
    #[schema(example = false)]
    metered: Option<bool>,
}

/// Tells a null from a field that is absent.
fn given<'de, D: Deserializer<'de>>(field: D) -> Result<Option<Option<u64>>, D::Error> {
    Option::deserialize(field).map(Some)
}

/// Sets the node's upload budget, its download limit, or whether it is metered.
#[utoipa::path(patch, path = "/v1/uplink", tag = "node", request_body = Uplink, responses((status = 204, description = "Set.")))]
pub(crate) async fn uplink(context: State, _: NoQuery, body: Body) -> Reply<StatusCode> {
    let (node, Uplink { upload_budget, download_limit, metered }) = (&context.node, params::json(body).await?);
    let before = node.status().upload_budget;
    upload_budget.into_iter().try_for_each(|budget| node.set_upload_budget(budget))?;
    // Only a keeper refuses these, and it takes neither.
    let limited = download_limit.into_iter().try_for_each(|limit| node.set_download_limit(limit));
    if let Err(refusal) = limited.and_then(|()| metered.into_iter().try_for_each(|metered| node.set_metered(metered))) {
        node.set_upload_budget(before)?;
        return Err(refusal.into());
    }
    Ok(StatusCode::NO_CONTENT)
}

/// Bytes a second over the last three, with an estimate of the packets' headers.
#[derive(Serialize, ToSchema)]
pub(crate) struct Flow {
    sent: u64,
    received: u64,
}

pub(crate) fn flows(stats: &Stats) -> BTreeMap<&'static str, Flow> {
    let rates = |flow: &amphora::Flow| Flow { sent: flow.sent_per_second, received: flow.received_per_second };
    stats.traffic.iter().map(|(purpose, flow)| (purpose.as_str(), rates(flow))).collect()
}

/// A large value that the node is writing.
#[derive(Serialize, ToSchema)]
pub(crate) struct Upload {
    name: String,
    /// Its length in bytes, if that was given.
    size: Option<u64>,
    /// The bytes that a majority of their holders have.
    arrived: u64,
}

pub(crate) fn uploads(node: &Node) -> Vec<Upload> {
    let describe =
        |upload: amphora::Upload| Upload { name: upload.name.to_string(), size: upload.size, arrived: upload.arrived };
    node.uploads().into_iter().map(describe).collect()
}
