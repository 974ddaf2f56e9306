//! `/v1/offers`.

use axum::Json;
use axum::body::Body;
use axum::http::{HeaderMap, StatusCode};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::context::State;
use crate::params::{self, NoQuery};
use crate::problem::Reply;
use crate::transactions::{Planned, Versions, Write, add, idempotency_key};

/// Writes that one other player may commit with the rights of both.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct NewOffer {
    /// The player who may accept it.
    to: String,
    /// The seconds for which it stands, up to a week.
    #[schema(exclusive_minimum = 0, maximum = 604_800)]
    ttl: f64,
    /// As in a transaction, with values of up to 16 KiB. One with no condition is tied to its object's present version, so one that makes an object says `if_absent`.
    #[schema(min_items = 1, max_items = 64)]
    writes: Vec<Write>,
}

/// An offer, as players pass it.
#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct OfferText {
    offer: String,
}

/// An offer that is being accepted.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct Acceptance {
    offer: String,
    /// The objects under this player's own prefixes that it may replace or delete.
    #[serde(default)]
    #[schema(max_items = 64, example = json!(["/players/bob/save/bag"]))]
    replace: Vec<String>,
}

/// What an offer would do.
#[derive(Serialize, ToSchema)]
pub(crate) struct OfferTerms {
    /// The player who made it.
    from: String,
    to: String,
    /// In Unix seconds of world time.
    expires: u64,
    writes: Vec<Planned>,
}

/// Signs an offer. Nothing changes until it is accepted.
#[utoipa::path(post, path = "/v1/offers", tag = "offers", request_body = NewOffer,
    responses((status = 200, description = "The offer.", body = OfferText)))]
pub(crate) async fn make(context: State, _: NoQuery, body: Body) -> Reply<Json<OfferText>> {
    let NewOffer { to, ttl, writes } = params::json(body).await?;
    let offer = writes.iter().try_fold(context.node.transaction(), add)?.offer(to, params::ttl(ttl)?).await?;
    Ok(Json(OfferText { offer: offer.to_string() }))
}

/// Checks an offer's signature, and shows what it would do. It does not ask whether the offer still stands.
#[utoipa::path(post, path = "/v1/offers/inspect", tag = "offers", request_body = OfferText,
    responses((status = 200, description = "Its terms.", body = OfferTerms)))]
pub(crate) async fn inspect(context: State, _: NoQuery, body: Body) -> Reply<Json<OfferTerms>> {
    let offer = context.node.inspect_offer(params::json::<OfferText>(body).await?.offer)?;
    let (expires, writes) =
        (params::unix_seconds(offer.expires), offer.writes.into_iter().map(Planned::from).collect());
    Ok(Json(OfferTerms { from: offer.from, to: offer.to, expires, writes }))
}

/// Commits an offer that is for this player. One that has expired, or has been withdrawn or accepted, is `forbidden`.
/// So is one that would replace or delete an object of this player's that `replace` does not name.
#[utoipa::path(post, path = "/v1/offers/accept", tag = "offers", request_body = Acceptance,
    params(("Idempotency-Key" = Option<String>, Header, nullable = false, description = "For an hour, a repeat with the same key gets the first result.")),
    responses((status = 200, description = "Committed.", body = Versions)))]
pub(crate) async fn accept(context: State, _: NoQuery, headers: HeaderMap, body: Body) -> Reply<Json<Versions>> {
    let Acceptance { offer, replace } = params::json(body).await?;
    let accept = replace.into_iter().fold(context.node.accept(offer), amphora::Accept::replacing);
    let committed = idempotency_key(&headers).into_iter().fold(accept, amphora::Accept::id).await?;
    Ok(Json(Versions::of(&committed, committed.versions.keys().map(ToString::to_string))))
}

/// Makes an offer of this player's void, unless it has been accepted.
#[utoipa::path(post, path = "/v1/offers/withdraw", tag = "offers", request_body = OfferText,
    responses((status = 204, description = "Withdrawn.")))]
pub(crate) async fn withdraw(context: State, _: NoQuery, body: Body) -> Reply<StatusCode> {
    context.node.withdraw(params::json::<OfferText>(body).await?.offer).await?;
    Ok(StatusCode::NO_CONTENT)
}
