//! No text panics the parsers of invites and tokens, and what they accept prints as it parsed.
#![no_main]

use amphora_proto::{Invite, NodeId, OperatorToken};

libfuzzer_sys::fuzz_target!(|text: &str| {
    // The fuzzer cannot guess a checksum, so it also gets one for addresses of its choice.
    let sealed = Invite { world: NodeId([1; 32]), addresses: vec![text.into()], pass: None }.to_string();
    // Under the later label, the start of those is read as a pass.
    let relabelled = ["amphora2.", "amphora-operator2."].map(|label| sealed.replacen("amphora1.", label, 1));
    for text in [text.into(), format!("amphora1.{text}"), format!("amphora-operator1.{text}"), sealed].into_iter().chain(relabelled) {
        let invites = [text.parse::<Invite>(), text.parse::<OperatorToken>().map(|token| token.invite())];
        for invite in invites.into_iter().flatten() {
            assert_eq!(invite.to_string().parse(), Ok(invite));
        }
    }
});
