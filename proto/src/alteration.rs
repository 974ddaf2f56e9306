//! What a world file would change in a world that exists.

use std::collections::BTreeSet;
use std::fmt;

use crate::rules::{PLAYER, Part, Rule};
use crate::{Admission, Name, Policy, Rules, Settings};

/// One difference between a world and a world file. It displays as a line such as `admission: "invite" -> "ticket"`.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Alteration {
    /// The key, after its rule's prefix if it has one.
    pub key: String,
    /// What the world has.
    pub from: String,
    /// What the file gives it.
    pub to: String,
    /// Whether it drops a protection: it lets in, shows or forgets more than before.
    pub loosens: bool,
}

impl fmt::Display for Alteration {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let note = if self.loosens { " (drops a protection)" } else { "" };
        write!(f, "{}: {} -> {}{note}", self.key, self.from, self.to)
    }
}

fn differing<const N: usize>(keys: [(&str, [String; 2], bool); N]) -> impl Iterator<Item = Alteration> {
    let differs = keys.into_iter().filter(|(_, [from, to], _)| from != to);
    differs.map(|(key, [from, to], loosens)| Alteration { key: key.into(), from, to, loosens })
}

/// The differences in what cannot change once a world exists.
pub(crate) fn of_fixed_settings(both: [&Settings; 2]) -> impl Iterator<Item = Alteration> {
    differing([
        ("min", both.map(|it| format!("[{}]", it.bounds.min)), false),
        ("max", both.map(|it| format!("[{}]", it.bounds.max)), false),
        ("grouping", both.map(|it| format!("\"{:?}\"", it.grouping).to_lowercase()), false),
        ("group_size", both.map(|it| it.group_size.to_string()), false),
        ("forget_after", both.map(|it| it.forget_after.as_secs().to_string()), false),
        ("upload_timeout", both.map(|it| it.upload_timeout.as_secs().to_string()), false),
    ])
}

/// The differences in the other settings.
pub(crate) fn of_settings(both @ [old, new]: [&Settings; 2]) -> impl Iterator<Item = Alteration> {
    let asks_less = old.reauthenticate_after.is_some_and(|old| new.reauthenticate_after.is_none_or(|new| new > old));
    let seconds = |it: &Settings| it.reauthenticate_after.unwrap_or_default().as_secs().to_string();
    differing([
        ("name", both.map(|it| format!("{:?}", it.name)), false),
        (
            "admission",
            both.map(|it| format!("\"{:?}\"", it.admission).to_lowercase()),
            new.admission == Admission::Invite,
        ),
        ("replicas", both.map(|it| it.replicas.to_string()), false),
        ("write_rate", both.map(|it| it.write_rate.to_string()), false),
        ("read_rate", both.map(|it| it.read_rate.to_string()), false),
        ("stored_bytes", both.map(|it| it.stored_bytes.to_string()), false),
        ("reauthenticate_after", both.map(seconds), asks_less),
        ("hide_addresses", both.map(|it| it.hide_addresses.to_string()), old.hide_addresses),
    ])
}

fn of_name(rules: [&Rules; 2], name: &Name) -> Vec<Alteration> {
    let both @ [old, new] = rules.map(|rules| rules.policy(name));
    let who = |player: Option<&[u8]>| match player.map(String::from_utf8_lossy).as_deref() {
        None => "\"anyone\"".into(),
        Some(PLAYER) => "\"player\"".into(),
        Some(player) => format!("player {player:?}"),
    };
    let writers = |it: Policy<'_>| if it.studio_only { "\"studio\"".into() } else { who(it.only_writer.or(it.reader)) };
    let were_fewer = old.studio_only || old.only_writer.or(old.reader).is_some();
    let [kept, keeps] = both.map(|it| it.history.filter(|_| it.guarded).unwrap_or(0));
    let keys = [
        ("write", both.map(writers), were_fewer && !new.studio_only),
        ("read", both.map(|it| who(it.reader)), old.reader.is_some()),
        ("guarded", both.map(|it| it.guarded.to_string()), old.guarded),
        ("history", [kept, keeps].map(|count| count.to_string()), keeps < kept),
        ("together", both.map(|it| it.together.is_some().to_string()), false),
    ];
    differing(keys).collect()
}

/// The differences in what the rules allow. Rules overlap, so they are compared by what they say of a name under each
/// prefix, and of each name in which a `{player}` meets a component that another rule spells out.
pub(crate) fn of_rules(rules: [&Rules; 2]) -> Vec<Alteration> {
    let all = || rules.into_iter().flat_map(|rules| &rules.0);
    let (mut found, mut seen) = (Vec::new(), BTreeSet::new());
    let mut note = |name: Name, alterations: Vec<Alteration>| {
        let prefix = name.to_string().replace("%7Bplayer%7D", PLAYER);
        if seen.insert(name) {
            found.extend(alterations.into_iter().map(|it| Alteration { key: format!("{prefix} {}", it.key), ..it }));
        }
    };
    let general = |rule: &Rule| rule.prefix_for(PLAYER.as_bytes());
    all().for_each(|rule| note(general(rule), of_name(rules, &general(rule))));
    let gist =
        |alterations: &[Alteration]| alterations.iter().map(|it| (it.key.clone(), it.loosens)).collect::<Vec<_>>();
    for (rule, at) in all().filter_map(|rule| Some((rule, rule.placeholder()?))) {
        let usual = gist(&of_name(rules, &general(rule)));
        for other in all().filter(|other| rule.overlaps(other, at)) {
            let Some(Part::Literal(_, spelt)) = other.pattern.get(at) else { continue };
            let (name, special) = (rule.prefix_for(spelt), of_name(rules, &rule.prefix_for(spelt)));
            if gist(&special) != usual {
                note(name, special);
            }
        }
    }
    found
}
