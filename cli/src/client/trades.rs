//! `offer`.

use std::io::{self, Write};
use std::path::Path;

use anyhow::{Context, Result, anyhow};
use serde_json::{Value, json};
use ureq::Body;
use ureq::http::{Method, Response};

use super::{json, plain};
use crate::arguments::{Offer, OfferText};

fn read(path: &Path) -> Result<String> {
    let bytes = std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
    amphora::hooks::decode_text(&bytes).map_err(|why| anyhow!("{}: {why}", path.display()))
}

fn send(verb: &str, OfferText { offer, target }: OfferText, mut body: Value) -> Result<Response<Body>> {
    body["offer"] =
        if Path::new(&offer).exists() || !offer.contains("amphora-offer") && Path::new(&offer).extension().is_some() {
            read(offer.as_ref())?
        } else {
            offer
        }
        .into();
    target.send(Method::POST, &format!("/v1/offers/{verb}"), &[], &[], body.to_string())
}

pub(super) fn run(command: Offer) -> Result<()> {
    let said = match command {
        Offer::Make { file, to, ttl, target } => {
            let mut body: Value =
                serde_json::from_str(&read(&file)?).with_context(|| format!("{} is not JSON", file.display()))?;
            let writes = body.get_mut("writes").map(Value::take).unwrap_or(body);
            let offer = json!({ "to": to, "ttl": ttl, "writes": writes }).to_string();
            plain(&json(&mut target.send(Method::POST, "/v1/offers", &[], &[], offer)?)?["offer"])
        }
        Offer::Inspect(offer) => format!("{:#}", json(&mut send("inspect", offer, json!({}))?)?),
        Offer::Accept { offer, replace } => {
            let reply = json(&mut send("accept", offer, json!({ "replace": replace }))?)?;
            let versions = reply["versions"].as_object().into_iter().flatten();
            versions.map(|(name, version)| format!("{name}\t{}", plain(version))).collect::<Vec<_>>().join("\n")
        }
        Offer::Withdraw(offer) => return send("withdraw", offer, json!({})).map(drop),
    };
    Ok(writeln!(io::stdout(), "{said}")?)
}
