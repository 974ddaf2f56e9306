//! No first request panics a member, forges an invite or a role, or gets a name that is taken.
#![no_main]

// Included by path, so that Raft and the network need not be built with coverage.
#[allow(dead_code)]
#[path = "../../directory/src/leader"]
mod leader {
    pub(crate) mod applicant;
    pub(crate) mod namesakes;
    pub(crate) mod ticket;
}

use std::sync::LazyLock;

use amphora_proto::{Keypair, NodeId, Role, Settings, WorldTime, check_player_name, wire};
use leader::applicant::{Applicant, Grounds};
use leader::namesakes::Namesakes;
use prost::Message;

const NOW: WorldTime = WorldTime(1_800_000_000_000_000);
const NODE: NodeId = NodeId([2; 32]);
static WORLD: LazyLock<Keypair> = LazyLock::new(|| Keypair::from_secret([1; 32]));

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let (Ok(request), settings) = (wire::EnrolRequest::decode(bytes), Settings::default()) else { return };
    assert!(request.pass.as_ref().is_none_or(|pass| pass.check(&WORLD, pass.invites, NOW).is_err()));
    let Ok(applicant) = Applicant::of(&request, NODE, &settings, &WORLD, [NOW; 2]) else { return };
    assert!(matches!(applicant.grounds, Grounds::Invite) && applicant.role == Role::Player);
    assert!(check_player_name(&applicant.player).is_ok());
    let mut names = Namesakes::new();
    if names.check(&applicant.player).is_ok() {
        names.add(&applicant.player);
        assert!(names.check(&format!("{}\u{200b}", applicant.player)).is_err());
    }
});
