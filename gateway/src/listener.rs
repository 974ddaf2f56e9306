//! Taking a TCP port.

use std::net::SocketAddr;

use amphora::{Error, Result};
use tokio::net::TcpListener;

/// Where to listen for `protocol`, given `host:port`. `port` is its usual one.
pub(crate) async fn resolve(protocol: &str, address: &str, port: u16) -> Result<SocketAddr> {
    let bad = |why: &dyn std::fmt::Display| {
        Error::BadRequest(format!(
            "bad {protocol} address {address:?}: {why}; it must be host:port, as in 127.0.0.1:{port}"
        ))
    };
    let found = tokio::net::lookup_host(address).await.map_err(|error| bad(&error))?;
    found.min_by_key(SocketAddr::is_ipv6).ok_or_else(|| bad(&"no such host"))
}

/// The listener, and the address that it got.
pub(crate) async fn bind(protocol: &str, wanted: SocketAddr) -> Result<(std::net::TcpListener, SocketAddr)> {
    let failed = |error| Error::Local(format!("cannot serve {protocol} on {wanted}: {error}"));
    let listener = TcpListener::bind(wanted).await.and_then(TcpListener::into_std).map_err(failed)?;
    let address = listener.local_addr().map_err(failed)?;
    Ok((listener, address))
}
