//! The NDN face of `peer` and `dev`.

use amphora::Node;
use amphora_gateway::NdnFace;
use anyhow::{Context, Result};

use crate::arguments::Ndn;

pub(crate) async fn bind(options: &Ndn) -> Result<Option<NdnFace>> {
    let Some(address) = &options.ndn else { return Ok(None) };
    let face = NdnFace::bind(address, options.ndn_prefix.clone()).await?;
    let Some(path) = &options.ndn_trust else { return Ok(Some(face)) };
    let file = std::fs::read(path).with_context(|| format!("cannot read the trust file {}", path.display()))?;
    face.trust(&file).map(Some).with_context(|| path.display().to_string())
}

/// A line for the text that says that the command is ready.
pub(crate) fn describe(face: &NdnFace, node: &Node) -> String {
    let key: String = amphora::hooks::public_key(node).iter().map(|byte| format!("{byte:02x}")).collect();
    format!("\nNDN: tcp://{}, signed by the Ed25519 key {key}", face.address())
}
