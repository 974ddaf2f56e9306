//! No text passes for a ticket unsigned, and no signed claims admit a bad name.
#![no_main]

// Included by path, so that Raft and the network need not be built with coverage.
#[allow(dead_code)]
#[path = "../../directory/src/leader/ticket.rs"]
mod ticket;

use std::sync::LazyLock;

use amphora_proto::{Keypair, WorldTime, check_player_name};
use jsonwebtoken::{EncodingKey, Header};
use ticket::{Ticket, ticket_secret};

const NOW: WorldTime = WorldTime(1_800_000_000_000_000);
static WORLD: LazyLock<Keypair> = LazyLock::new(|| Keypair::from_secret([1; 32]));

libfuzzer_sys::fuzz_target!(|input: (&str, Option<f64>, Option<&str>)| {
    let (text, exp, role) = input;
    assert!(Ticket::verify(text, &WORLD, [NOW; 2]).is_err());
    let claims = serde_json::from_str(text).unwrap_or_else(|_| serde_json::json!({ "sub": text, "exp": exp, "role": role }));
    let key = EncodingKey::from_secret(ticket_secret(&WORLD).as_bytes()).unwrap();
    if let Ok(ticket) = Ticket::verify(&jsonwebtoken::encode(&Header::default(), &claims, &key).unwrap(), &WORLD, [NOW; 2]) {
        assert!(check_player_name(&ticket.player).is_ok());
    }
});
