use amphora_proto::wire::{self, Access};
use amphora_proto::{EDITIONS, Role, Rules, thin_editions};
use proptest::prelude::*;

use crate::*;

/// Whether ada may write a plain value, and an encrypted one.
fn allows(rules: &[wire::Rule], uri: &str) -> [bool; 2] {
    let (rules, name) = (Rules::new(rules).unwrap(), name(uri));
    let policy = rules.policy(&name);
    let may = policy.check_writer(&name, "ada", Role::Player).is_ok() && !policy.guarded;
    [may && policy.reader.is_none(), may]
}

fn path(parts: &'static [&'static str]) -> impl Strategy<Value = String> {
    prop::collection::vec(prop::sample::select(parts), 1..4).prop_map(|parts| format!("/{}", parts.join("/")))
}

fn rules() -> impl Strategy<Value = Vec<wire::Rule>> {
    let rule = (path(&["a", "ada", "{player}"]), 0..4, 0..3, any::<Option<bool>>())
        .prop_map(|(prefix, write, read, guarded)| wire::Rule { prefix, write, read, guarded, ..Default::default() });
    let is_valid = |rule: &wire::Rule| Rules::new(std::slice::from_ref(rule)).is_ok();
    prop::collection::vec(rule, 0..8).prop_map(move |rules| rules.into_iter().filter(is_valid).collect())
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn thinning_the_editions_voids_no_record(
        all in prop::collection::vec((rules(), 1..100u64), EDITIONS..2 * EDITIONS),
        uri in path(&["a", "ada", "bob"]),
    ) {
        let mut since = 0;
        let edition = |(rules, lasted)| wire::Edition { rules, since: { since += lasted; since } };
        let all: Vec<_> = all.into_iter().map(edition).collect();
        let mut few = all.clone();
        thin_editions(&mut few).unwrap();
        prop_assert!(few.len() == EDITIONS && few.last() == all.last());
        for old in &all {
            let new = few.iter().rfind(|new| new.since <= old.since).unwrap();
            let (before, after) = (allows(&old.rules, &uri), allows(&new.rules, &uri));
            prop_assert!(before[0] <= after[0] && before[1] <= after[1]);
        }
    }
}

#[test]
fn merged_editions_keep_the_rules_that_never_changed_and_no_others() {
    let studio = |prefix: String| wire::Rule { prefix, write: Access::Studio.into(), ..Default::default() };
    let edition =
        |since| wire::Edition { since, rules: [Rules::defaults(), vec![studio(format!("/event/{since}"))]].concat() };
    let mut editions: Vec<_> = (0..500).map(edition).collect();
    thin_editions(&mut editions).unwrap();
    for edition in &editions {
        assert!(edition.rules.len() <= Rules::defaults().len() + 1);
        for uri in ["/studio/prices", "/guarded/sword", "/players/bob/hat", "/players/ada/save/game"] {
            assert_eq!(allows(&edition.rules, uri), [false; 2], "{uri}");
        }
    }
}
