//! `/openapi.json`, generated from the handlers and their types.

use std::sync::LazyLock;

use axum::Json;
use serde_json::{Value, json};
use utoipa::OpenApi;

use crate::nomad::{config, storage};
use crate::{history, listing, metrics, objects, offers, overview, players, queue, transactions, uplink};

#[derive(OpenApi)]
#[openapi(
    info(title = "Amphora", description = "One node's view of a world. The gateway acts as that node's player."),
    paths(
        objects::put,
        objects::get,
        objects::delete,
        transactions::commit,
        history::list,
        history::restore,
        offers::make,
        offers::inspect,
        offers::accept,
        offers::withdraw,
        queue::list,
        queue::retry,
        queue::discard,
        players::export,
        players::erase,
        listing::list,
        listing::watch,
        overview::position,
        uplink::uplink,
        overview::status,
        overview::map,
        players::players,
        players::ticket,
        overview::health,
        metrics::metrics,
        storage::put,
        storage::get,
        storage::update,
        storage::delete,
        storage::peer_ledger,
        storage::object_ledger,
        storage::group_fast_put,
        storage::group_safe_put,
        storage::group_fast_get,
        storage::group_parallel_get,
        storage::group_safe_get,
        storage::overlay_put,
        storage::overlay_get,
        config::storage,
        config::retrieval,
        config::migration,
        config::replication_factor,
        config::malicious_peer,
    ),
    components(schemas(crate::problem::Problem))
)]
struct Routes;

/// Every route has the same errors, and the last few need a write.
const PROBLEMS: [(&str, &str); 9] = [
    ("400", "`bad_name`, `bad_request` or `not_guarded`."),
    ("401", "`unauthenticated`: the bearer token is missing or wrong."),
    ("403", "`forbidden`."),
    ("429", "`rate_limited`."),
    ("503", "`unavailable`: nothing changed."),
    ("412", "`conflict`: a condition does not hold, and nothing changed."),
    ("413", "`too_large`."),
    ("504", "`outcome_unknown`: the write may yet apply."),
    ("507", "`store_full`."),
];
const OF_READS: usize = 5;

static DESCRIPTION: LazyLock<Value> = LazyLock::new(|| {
    let mut description = json!(Routes::openapi());
    for (method, operation) in
        description["paths"].as_object_mut().into_iter().flatten().flat_map(|(_, path)| path.as_object_mut()).flatten()
    {
        for (status, meaning) in
            PROBLEMS.into_iter().take(if matches!(&method[..], "get" | "head") { OF_READS } else { PROBLEMS.len() })
        {
            operation["responses"][status] = json!({ "description": meaning, "content": { "application/problem+json": { "schema": { "$ref": "#/components/schemas/Problem" } } } });
        }
        if method == "head" {
            operation["operationId"] = json!("head_object");
            operation["responses"]
                .as_object_mut()
                .into_iter()
                .flatten()
                .for_each(|(_, response)| _ = response.as_object_mut().map(|response| response.remove("content")));
        }
    }
    description["components"]["securitySchemes"] = json!({ "token": { "type": "http", "scheme": "bearer", "description": "Only if the gateway was given `--http-token`." } });
    description["security"] = json!([{}, { "token": [] }]);
    description
});

pub(crate) async fn description() -> Json<&'static Value> {
    Json(&DESCRIPTION)
}
